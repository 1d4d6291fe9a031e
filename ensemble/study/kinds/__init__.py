"""The kinds of study. To ship another, subclass `Kind` in a module here and list it."""

from ensemble.study.kinds.base import Kind
from ensemble.study.kinds.exact import Exact
from ensemble.study.kinds.flow import Flow
from ensemble.study.kinds.localization import Localization
from ensemble.study.kinds.simulation import Simulation
from ensemble.study.kinds.spectrum import Spectrum

KINDS: dict[str, type[Kind]] = {
    "localization": Localization,
    "flow": Flow,
    "simulation": Simulation,
    "exact": Exact,
    "spectrum": Spectrum,
}
