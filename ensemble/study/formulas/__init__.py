"""From a study's expressions and draws to the rates of each sample."""
