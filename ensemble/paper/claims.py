"""What the paper says, beside what comes out."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.analysis.averages import average
from ensemble.analysis.derived import fit_density, zero_crossing
from ensemble.analysis.tables import with_error
from ensemble.paper import effective
from ensemble.paper.figures import Results, band_fit, pure
from ensemble.physics.spectra.pure import pure_density, pure_inverse_lengths


class Claim(NamedTuple):
    says: str
    computed: str
    verdict: str


def _true(holds: object) -> str:
    return "holds" if holds else "fails"


def _close(value: float, claimed: float, tight: float, loose: float = 0.3) -> str:
    """The verdict on a claimed value, by whether the relative difference is within either limit."""
    difference = abs(value / claimed - 1)
    return "holds" if difference <= tight else "only roughly" if difference <= loose else "fails"


def _shown(results: xr.Dataset, name: str) -> str:
    return with_error(results[name].item(), results[f"{name}_err"].item())


def _slope(flow: xr.Dataset, coefficient: str) -> float:
    """1/xi from the last doubling of the length."""
    logs = flow["log_magnitude"].sel(coefficient=coefficient).mean("realization").values.ravel()
    return (logs[-2] - logs[-1]) / 2 ** (len(logs) - 2)


def _pure_claims(results: Results) -> Iterator[Claim]:
    inside, outside = _slope(results["fig02"], "p"), _slope(results["fig03"], "p")
    yield Claim(
        "Pure rates do not decay in the band, and decay outside it (Figs. 2, 3)",
        f"1/ξ from the flow: {inside:.1e} at ω = 0.41, {outside:.4f} at 0.39",
        _true(abs(inside) < 1e-4 < outside),
    )
    mean = average(results["fig04"])["inv_xi_p"]
    exact = np.arccosh(np.maximum(abs(1 - mean["omega"]) / 0.6, 1))
    worst = float(abs(mean - exact).max())
    yield Claim(
        "Pure 1/ξ = arccosh |(1 - ω)/0.6| (Fig. 4)",
        f"largest difference {worst:.0e}",
        _true(worst < 1e-6),
    )
    grow, fade = _slope(results["fig06"], "p"), _slope(results["fig06"], "q")
    yield Claim(
        "Inside the ellipse p grows and q decays (Figs. 5, 6)",
        f"1/ξ_p = {grow:.4f}, 1/ξ_q = {fade:.4f} at ω = 0.41",
        _true(grow < 0 < fade),
    )
    least = min(float(results[name]["inv_xi_q"].min()) for name in ("fig07", "fig08"))
    yield Claim(
        "ξ_q is small and positive everywhere (Figs. 7, 8)",
        f"at most {1 / least:.2f}",
        _true(least > 0.1),
    )


def _localization_claims(results: Results) -> Iterator[Claim]:
    means = average(results["fig10"])
    others = means.drop_sel(omega=1.0)
    yield Claim(
        "Disorder localizes every ω but 1 (Figs. 9, 10)",
        f"1/ξ = {_shown(means.sel(omega=1.41), 'inv_xi_p')} at 1.41,"
        f" {_shown(means.sel(omega=0.99), 'inv_xi_p')} at 0.99,"
        f" {abs(means['inv_xi_p'].sel(omega=1.0).item()):.1g} at 1",
        _true((others["inv_xi_p"] > 3 * others["inv_xi_p_err"]).all()),
    )
    edge = zero_crossing(results["fig11"])
    yield Claim(
        "Disorder shrinks the ballistic region at p = 0.55 (Fig. 11)",
        f"its edge moves from 0.4 to {_shown(edge, 'crossing')}",
        _true(edge["crossing"] > 0.4),
    )
    edges = zero_crossing(results["fig12"])["crossing"]
    yield Claim(
        "The edge depends on the driving (Fig. 12)",
        ", ".join(f"{edges.sel(p=p).item():.3f} at p = {p:g}" for p in edges["p"].values)
        + "; below 0.4 the region has grown",
        _true(np.ptp(edges.values) > 0.01),
    )
    centre = average(results["fig13"]).sel(omega=1.0, omega_im=0.0)
    top = zero_crossing(results["fig13"].sel(omega=1.0), along="omega_im")
    clean = float(pure_inverse_lengths(pure(0.55), 1.0)[0])
    yield Claim(
        "Along ω = 1 + i ω_Im, ξ is as in the pure chain",
        f"1/ξ_p at ω = 1 is {_shown(centre, 'inv_xi_p')}, against {clean:.4f};"
        f" it vanishes at |ω_Im| = {abs(top['crossing'].item()):.4f}, against 0.1",
        _close(centre["inv_xi_p"].item(), clean, 0.02),
    )


def _dispersion_claims(results: Results) -> Iterator[Claim]:
    band = band_fit(results)
    size = float(abs(average(results["fig11"])["inv_xi_p"].sel(omega=slice(0.4, 1.6))).max())
    yield Claim(
        "An effective dispersion with a = ã + 2iδ describes the disorder (Fig. 13)",
        f"ã = {band.amplitude:.3f}, δ = {band.delta:.3f} at p = 0.55; 1/ξ_p is off by"
        f" {band.misfit:.2g} rms, with errors of {band.noise:.1g}",
        _close(size + band.misfit, size, 3 * band.noise / size),
    )
    means = average(results["fig12"])
    each = [effective.fit(means.sel(p=p), p) for p in means["p"].values]
    joint = effective.fit(means, means["p"])
    amplitudes, deltas = [f.amplitude for f in each], [f.delta for f in each]
    yield Claim(
        "No single pair ã, δ fits all of Fig. 12",
        f"p by p, ã runs from {min(amplitudes):.2f} to {max(amplitudes):.2f} and δ from"
        f" {min(deltas):.3f} to {max(deltas):.3f}; the best single pair ({joint.amplitude:.3f},"
        f" {joint.delta:.3f}) is off by {joint.misfit / joint.noise:.0f} errors",
        _true(joint.misfit > 5 * joint.noise),
    )
    exact = average(results["fig14-exact"].sel(p=0.55, w=0.2), reduce_variance=True)
    clean, rho = pure_density(pure(0.55)), exact["density"].item()
    yield Claim(
        "That δ gives the density as 1/(1 + sqrt(mean ε'/ε))",
        f"{effective.density(band.delta):.5f}, against the exact {_shown(exact, 'density')} and the"
        f" pure {clean:.5f}; δ = {effective.delta_for(rho):.3f} would give it",
        _close(effective.density(band.delta) - clean, rho - clean, 0.05),
    )


def _density_claims(results: Results) -> Iterator[Claim]:
    simulated = average(results["fig14"][["density"]].sel(w=0.0, p=0.5))
    yield Claim(
        "The pure density is 1/(1 + sqrt(ε'/ε)) = 2/3",
        _shown(simulated, "density"),
        _true(abs(simulated["density"] - pure_density(pure(0.5))) < 4 * simulated["density_err"]),
    )
    fits = fit_density(results["fig14"], reduce_variance=True)
    exact = fit_density(results["fig14-exact"], reduce_variance=True)
    for p in fits["p"].values:
        yield Claim(
            f"The density rises as b w², b = 0.05, at p = {p:g} (Fig. 14)",
            f"b = {_shown(fits.sel(p=p), 'b')}; exactly, {_shown(exact.sel(p=p), 'b')}",
            _close(exact["b"].sel(p=p).item(), 0.05, 0.02),
        )


def claims(results: Results) -> list[Claim]:
    parts = _pure_claims, _localization_claims, _dispersion_claims, _density_claims
    return [claim for part in parts for claim in part(results)]


def table(results: Results) -> str:
    widths, lines = (38, 46, 12), []
    for claim in [Claim("the paper's claim", "computed", "verdict"), *claims(results)]:
        cells = [textwrap.wrap(text, width) for text, width in zip(claim, widths, strict=True)]
        for k in range(max(map(len, cells))):
            parts = (
                "".join(cell[k : k + 1]).ljust(n) for cell, n in zip(cells, widths, strict=True)
            )
            lines.append("  ".join(parts).rstrip())
        lines.append("  ".join("-" * width for width in widths))
    return "\n".join(lines)
