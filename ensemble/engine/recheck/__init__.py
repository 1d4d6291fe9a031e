"""Whether a study's functions still give what its store holds, found by computing cells again."""
