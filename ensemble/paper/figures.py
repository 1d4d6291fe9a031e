"""Figs. 2 to 14, with the paper's parameters and axis ranges."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ensemble.analysis.averages import average
from ensemble.analysis.derived import mean_magnitude
from ensemble.paper import effective
from ensemble.physics.chain import Chain, Floats
from ensemble.physics.spectra.pure import pure_density, pure_dispersion, pure_inverse_lengths

Results = Mapping[str, xr.Dataset]

_SYMBOLS = {
    "p": "$p$",
    "q": "$q$",
    "p_tilde": r"$\tilde p$",
    "q_tilde": r"$\tilde q$",
    "eps": r"$\varepsilon$",
    "eps_tilde": r"$\tilde\varepsilon$",
    "eps_prime": r"$\varepsilon'$",
    "eps_prime_tilde": r"$\tilde\varepsilon'$",
    "E": "$E$",
    "E_tilde": r"$\tilde E$",
}
_NAMES = list(_SYMBOLS)
_WITHOUT_BIAS = [_NAMES[0:2], _NAMES[2:4], _NAMES[4:6], _NAMES[6:8], ["E"], ["E_tilde"]]
_MARKERS = "osD^v<>ph*"
_POINTS: dict[str, Any] = {"marker": ".", "ms": 3, "lw": 0.9, "elinewidth": 0.7}
_DASHED: dict[str, Any] = {"ls": "--", "lw": 1, "color": "black"}
_K = np.linspace(0, 2 * np.pi, 401)
_OMEGA, _OMEGA_RE, _XI = r"$\omega$", r"$\omega_{\rm Re}$", r"$\xi$"
_DISORDER = r"$\varepsilon_j$ uniform in [0.6, 1]"


def pure(p: float) -> Chain:
    return Chain(p, 1 - p, 0.8, 0.2, sites=2)


def draw_all(results: Results) -> Iterator[tuple[str, Figure]]:
    for number, (draw, title) in enumerate(_FIGURES, start=2):
        name = f"fig{number:02}"
        figure = Figure(figsize=(7.2, 4.6), layout="constrained")
        axes = figure.add_subplot()
        handles = draw(axes, results[name], results) or axes.get_legend_handles_labels()[0]
        axes.set_title(f"Fig. {number}: {title}", fontsize="medium")
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
        yield name, figure


def _flow(axes: Axes, dataset: xr.Dataset, sets: list[list[str]], last: int, top: float) -> None:
    """Draw a flow, with one curve for each of the `sets` of coefficients that are equal."""
    means = mean_magnitude(dataset).squeeze("omega").isel(iteration=slice(last + 1))
    for names, marker in zip(sets, _MARKERS, strict=False):
        one = means.sel(coefficient=names[0])
        label = ", ".join(_SYMBOLS[name] for name in names)
        style: Any = {"marker": marker, "ms": 4, "lw": 0.9, "mfc": "none", "elinewidth": 0.6}
        bars = one["magnitude_err"] if dataset.sizes["realization"] > 1 else None
        axes.errorbar(one["iteration"], one["magnitude"], bars, label=label, capsize=1.5, **style)
    axes.set(xlim=(0, last), ylim=(0, top), xlabel="$I$", ylabel="|rescaled parameters|")
    axes.set_xticks(range(0, last + 1, 1 + (last > 5)))


def _inverted(x: Floats, inverse: Floats) -> tuple[Floats, Floats]:
    """xi, with a gap wherever 1/xi passes through or touches zero."""
    with np.errstate(divide="ignore"):
        xi = np.where(np.abs(inverse) > 1e-9, 1 / inverse, np.nan)
    gaps = np.flatnonzero(inverse[1:] * inverse[:-1] < 0) + 1
    return np.insert(x, gaps, np.nan), np.insert(xi, gaps, np.nan)


def _lengths(axes: Axes, means: xr.Dataset, name: str, along: str, **style: Any) -> None:
    means = means.squeeze()
    # Where 1/xi is within its error of zero, xi has no sign, and its bar would span the figure.
    inverse = means[name].where(~(abs(means[name]) < 3 * means[f"{name}_err"]))
    x, xi = _inverted(means[along].values, inverse.values)
    error = np.interp(x, means[along], means[f"{name}_err"]) * xi**2
    bars = error if np.isfinite(error).any() else None
    axes.errorbar(x, xi, bars, **_POINTS | style)


def _analytic(axes: Axes, p: float, which: int, along: str = "omega", **style: Any) -> None:
    low, high, edges = (0, 2, [0.4, 1.6]) if along == "omega" else (-0.4, 0.4, [-0.1, 0.1])
    steep = np.add.outer(edges, np.outer([-1, 1], np.geomspace(1e-6, 1e-3, 20)))
    x = np.union1d(np.linspace(low, high, 2001), steep)
    inverse = pure_inverse_lengths(pure(p), x if along == "omega" else 1 + 1j * x)[which]
    axes.plot(*_inverted(x, inverse), **_DASHED | style)


def _fig2_and_3(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _flow(axes, dataset, _WITHOUT_BIAS, 20, 3)


def _fig4(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _analytic(axes, 0.5, 0, label="analytic")
    _lengths(
        axes, average(dataset), "inv_xi_p", "omega", marker="x", ms=6, ls="", label="decimation"
    )
    axes.axvspan(0.4, 1.6, color="0.93", label=r"band, $\xi=\infty$")
    axes.set(xlim=(0, 2), ylim=(0, 5), xlabel=_OMEGA, ylabel=_XI)


def _ballistic_region(axes: Axes, dataset: xr.Dataset, label: str) -> Patch:
    mean = average(dataset)["inv_xi_p"].transpose("omega_im", "omega")
    axes.contourf(mean["omega"], mean["omega_im"], mean, [-1e9, 0], colors="#cfe2f3")
    axes.text(1, 0.02, "ballistic", ha="center")
    axes.text(1.45, 0.15, "localized", ha="center")
    axes.axhline(0, color="0.6", lw=0.5)
    axes.set(xlabel=r"Re $\lambda_k$", ylabel=r"Im $\lambda_k$", xlim=(0.3, 1.7), ylim=(-0.2, 0.2))
    axes.set_xticks(
        [0.4, 1, 1.6], [r"$2\varepsilon'$ = 0.4", r"$b_0$ = 1", r"$2\varepsilon$ = 1.6"]
    )
    axes.set_yticks([-0.1, 0, 0.1], ["$q-p$ = −0.1", "0", "$p-q$ = 0.1"])
    return Patch(color="#cfe2f3", label=label)


def _ellipse(axes: Axes, values: Any, **style: Any) -> Line2D:
    return axes.plot(values.real, values.imag, **style)[0]


def _fig5(axes: Axes, dataset: xr.Dataset, _: Results) -> list[Any]:
    region = _ballistic_region(axes, dataset, "computed\n" + r"$1/\xi_p<0$")
    spectrum = pure_dispersion(pure(0.55), _K)
    return [_ellipse(axes, spectrum, color="black", label=r"$\lambda_k$"), region]


def _fig6(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _flow(axes, dataset, [[name] for name in _NAMES], 5, 50)


def _both_lengths(axes: Axes, dataset: xr.Dataset, along: str, prefix: str = "") -> None:
    means = average(dataset)
    for rate, colour in (("p", "C0"), ("q", "C3")):
        label = rf"{prefix}$\xi_{rate}$"
        _lengths(axes, means, f"inv_xi_{rate}", along, color=colour, label=label)
    axes.axhline(0, color="0.6", lw=0.5)


def _fig7(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _both_lengths(axes, dataset, "omega")
    _analytic(axes, 0.55, 0, label="analytic", zorder=3, lw=0.6)
    _analytic(axes, 0.55, 1, zorder=3, lw=0.6)
    axes.set(xlim=(0, 2), ylim=(-25, 25), xlabel=_OMEGA_RE, ylabel=_XI)


def _fig8(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _both_lengths(axes, dataset, "omega_im")
    _analytic(axes, 0.55, 0, "omega_im", label="analytic", zorder=3, lw=0.6)
    _analytic(axes, 0.55, 1, "omega_im", zorder=3, lw=0.6)
    axes.set(xlim=(-0.4, 0.4), ylim=(-150, 150), xlabel=r"$\omega_{\rm Im}$", ylabel=_XI)


def _fig9(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _flow(axes, dataset, [[name] for name in _NAMES], 12, 16)


def _fig10(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _lengths(axes, average(dataset), "inv_xi_p", "omega", label="disordered", ms=4)
    _analytic(axes, 0.5, 0, label="pure")
    axes.set(xlim=(0, 2), ylim=(0, 250), xlabel=_OMEGA, ylabel=_XI)


def _fig11(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    _both_lengths(axes, dataset, "omega", "disordered, ")
    _analytic(axes, 0.55, 0, color="black", label=r"pure, $\xi_p$")
    _analytic(axes, 0.55, 1, color="black", ls=":", label=r"pure, $\xi_q$", zorder=3)
    axes.set(xlim=(0, 2), ylim=(-100, 100), xlabel=_OMEGA_RE, ylabel=_XI)


def _fig12(axes: Axes, dataset: xr.Dataset, _: Results) -> None:
    means = average(dataset)
    for p in means["p"].values:
        _lengths(axes, means.sel(p=p), "inv_xi_p", "omega", label=f"$p$ = {p:g}, $q$ = {1 - p:.1f}")
    axes.axhline(0, color="0.6", lw=0.5)
    axes.set(xlim=(0.36, 0.5), ylim=(-1000, 1000), xlabel=_OMEGA, ylabel=r"$\xi_p$")


def band_fit(results: Results) -> effective.Fit:
    """The effective dispersion that best gives Fig. 11 across the pure band."""
    return effective.fit(average(results["fig11"]).sel(omega=slice(0.4, 1.6)), 0.55)


def _fig13(axes: Axes, dataset: xr.Dataset, results: Results) -> list[Any]:
    region = _ballistic_region(axes, dataset, "computed\n" + r"$1/\xi_p<0$")
    found = band_fit(results)
    handles = [
        _ellipse(axes, pure_dispersion(pure(0.55), _K), color="black", ls="--", label="pure")
    ]
    for sign, colour in ((1, "C3"), (-1, "C1")):
        spectrum = effective.dispersion(_K, 0.55, found.amplitude, sign * found.delta)
        label = (
            rf"$\tilde a$ = {found.amplitude:.3f},"
            + "\n"
            + rf"$\delta$ = {sign * found.delta:+.3f}"
        )
        handles.append(_ellipse(axes, spectrum, color=colour, label=label.replace("-", "−")))
    return [*handles, region]


def _fig14(axes: Axes, dataset: xr.Dataset, results: Results) -> None:
    simulated = average(dataset[["density"]], reduce_variance=True)
    solved = average(results["fig14-exact"][["density"]], reduce_variance=True)
    w = simulated["w"].values
    for p, marker, colour in zip(simulated["p"].values, _MARKERS, itertools.count(), strict=False):
        one, label = simulated.sel(p=p), f"$p$ = {p:g}, $q$ = {1 - p:.2g}"
        style: Any = {
            "color": f"C{colour}",
            "marker": marker,
            "mfc": "none",
            "ls": "",
            "capsize": 2,
        }
        axes.errorbar(w, one["density"], one["density_err"], label=label, **style)
        axes.plot(w, solved["density"].sel(p=p), color=f"C{colour}", lw=0.7)
    axes.plot([], [], color="0.5", lw=0.7, label="exact, same samples")
    fine = np.linspace(0, 0.2, 101)
    axes.plot(fine, pure_density(pure(0.5)) + 0.05 * fine**2, "k--", label=r"$\rho_0+0.05\,w^2$")
    axes.set(xlim=(-0.004, 0.204), ylim=(0.6665, 0.669), xlabel="$w$", ylabel=r"$\overline{\rho}$")
    axes.set_xticks(np.linspace(0, 0.2, 5))


_FIGURES: list[tuple[Any, str]] = [
    (_fig2_and_3, r"pure flow in the band, $p=q$, $\omega=0.41$"),
    (_fig2_and_3, r"pure flow outside the band, $p=q$, $\omega=0.39$"),
    (_fig4, r"pure localization length, $p=q$"),
    (_fig5, r"pure spectrum, $p=0.55$"),
    (_fig6, r"pure flow inside the ellipse, $p=0.55$, $\omega=0.41$"),
    (_fig7, r"pure localization lengths, $p=0.55$"),
    (_fig8, r"pure localization lengths at $\omega=1+i\omega_{\rm Im}$, $p=0.55$"),
    (_fig9, rf"mean flow of 100 samples, $p=q$, $\omega=1.41$, {_DISORDER}"),
    (_fig10, rf"localization length, $p=q$, {_DISORDER}"),
    (_fig11, rf"localization lengths, $p=0.55$, {_DISORDER}"),
    (_fig12, rf"the edge of the ballistic region, {_DISORDER}"),
    (_fig13, r"fitted effective dispersion, $p=0.55$"),
    (_fig14, r"density for $\varepsilon_j$ uniform in $[0.8-w,\ 0.8+w]$, 1,000 sites"),
]
