"""The expressions of a study in plain NumPy, on the whole chain at once."""

import numpy as np

from ensemble.study.formulas.draws import DRAWS, stream_of
from ensemble.study.formulas.scope import Scope


class OnARing(Scope):
    def __init__(self, model, sites, realization):
        super().__init__(model, {"sites": sites})
        self.bonds, self.realization = range(sites), realization

    def position(self):
        return np.array(self.bonds, float)

    def listed(self, name):
        return self.names.given[name]

    def draw(self, owner, node, arguments):
        stream = stream_of(self.names.seed, self.realization, owner, node.number, self.bonds, True)
        return DRAWS[node.distribution][0](stream, *arguments)

    def shifted(self, owner, node, by):
        value = self.evaluate(owner, node)
        return np.roll(value, -int(by)) if value.ndim else value

    def once(self, owner, node):
        return np.ravel(self.evaluate(owner, node))[0]
