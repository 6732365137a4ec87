"""The health report of a fit: a line for each check, with what to try where it fails."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from carmcmc.model.parts import Field
from carmcmc.posterior.blocks import Blocks, Cells, Reader
from carmcmc.posterior.diagnostics import convergence
from carmcmc.space.checks import show

if TYPE_CHECKING:
    from carmcmc.posterior.fit import Fit

ENOUGH_ESS = 400
GOOD_R_HAT = 1.01


@dataclass(frozen=True)
class Check:
    """One finding. Its `status` is "ok", "note" (worth knowing), or "fail" (do not trust the fit yet)."""

    name: str
    status: str
    finding: str
    advice: str = ""

    def __str__(self) -> str:
        advice = f" {self.advice}" if self.status != "ok" else ""
        return f"{self.status:<4}  {self.name}: {self.finding}.{advice}"


@dataclass(frozen=True, repr=False)
class Health:
    """The `checks` of a fit. It prints as a report, and is true if none failed."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        return all(check.status != "fail" for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(map(str, self.checks))


def check_fit(fit: "Fit") -> Health:
    return Health((*_convergence(fit), *_limits(fit), *_settling(fit)))


def _r_hat_limit(ess: np.ndarray, chains: int, cells: int) -> np.ndarray:
    """The R-hat that none of this many converged cells should reach, which can be above 1.01.

    With m half chains, ``R-hat**2 - 1`` is about ``(chi2(m - 1) / (m - 1) - 1) * m / ESS``. The limit is passed
    by chance in one fit of a thousand.
    """
    halves = 2 * chains
    excess = (special.chdtri(halves - 1, 1e-3 / cells) / (halves - 1) - 1) * halves
    return np.maximum(np.sqrt(1 + excess / np.maximum(ess, ENOUGH_ESS)), GOOD_R_HAT)


def _convergence(fit: "Fit") -> Iterator[Check]:
    draws = fit.shape[1]
    if draws < 4:
        yield Check("convergence", "fail", f"{draws} draws a chain are too few to judge", "Take more draws.")
        return
    table = fit.summary()
    if len(table):
        ess, r_hat = table["ess_bulk"].to_numpy(), table["r_hat"].to_numpy()
        yield _mixing("parameters", fit, lambda row: show(table.index[row]), ess, r_hat, GOOD_R_HAT)
    for name, label, ess, r_hat, limit in cell_diagnostics(fit):
        yield _mixing(name, fit, label, ess, r_hat, limit)


def cell_diagnostics(
    fit: "Fit",
) -> Iterator[tuple[str, Callable[[int], str], np.ndarray, np.ndarray, np.ndarray]]:
    """For the log intensity, then each effect: its name, how to name a value, and each value's ESS, R-hat and
    limit for R-hat."""

    def judged(readers: Sequence[Reader], width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = [
            convergence(block) for read in readers for block in Blocks(read, *fit.shape, width).whole_cells()
        ]
        ess, r_hat = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        return np.nan_to_num(ess), r_hat, _r_hat_limit(np.nan_to_num(ess), fit.shape[0], len(ess))

    structure, grid = fit.model._structure, fit.model.grid
    if structure.fields:
        readers = [fit._reader(*place) for place in np.ndindex(structure.domain.shape[:2])]
        yield "cells", partial(structure.domain.describe, grid), *judged(readers, len(grid))
    # Several effects can drift against each other while their sum stands still.
    for field in structure.fields if len(structure.fields) > 1 else ():
        readers = [partial(_read_row, fit, field.name, place) for place in np.ndindex(field.shape[:-1])]
        yield field.name, partial(_describe, field), *judged(readers, field.shape[-1])


def _read_row(fit: "Fit", name: str, place: tuple[int, ...], draws: slice, cells: Cells) -> np.ndarray:
    return fit._arrays[name][(slice(None), draws, *place, cells)]


def _describe(field: Field, element: int) -> str:
    places = np.unravel_index(element, field.shape)
    return ", ".join(
        f"{dim} {show(labels[at])}" for (dim, labels), at in zip(field.axes.items(), places, strict=True)
    )


def _mixing(
    name: str,
    fit: "Fit",
    label: Callable[[int], str],
    ess: np.ndarray,
    r_hat: np.ndarray,
    limit: np.ndarray | float,
) -> Check:
    # Both are undefined where the draws never changed.
    ess, r_hat = np.nan_to_num(ess), np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)
    slowest, furthest = int(ess.argmin()), int(r_hat.argmax())
    finding = f"least bulk ESS {ess[slowest]:,.0f} ({label(slowest)})"
    finding += f", largest R-hat {r_hat[furthest]:.3f} ({label(furthest)})"
    if ess[slowest] >= ENOUGH_ESS and np.all(r_hat <= limit):
        return Check(name, "ok", finding)
    factor = int(np.clip(np.ceil(1.5 * ENOUGH_ESS / max(ess[slowest], 1)), 2, 20))
    advice = (
        f"Aim for an ESS of {ENOUGH_ESS} and an R-hat of {GOOD_R_HAT}: try {factor} times the draws or thin"
    )
    other = ", and a longer warmup." if fit.info["method"] == "auto" else ", or method='auto'."
    return Check(name, "fail", finding, advice + other)


def _limits(fit: "Fit") -> Iterator[Check]:
    """Posteriors that run into the end of the determinant table, or of what can be computed."""
    for parameter in fit.model._structure.parameters if fit.shape[1] else ():
        sampled = parameter.sampled(fit._values(parameter.name))
        margin = min((parameter.support[1] - parameter.support[0]) / 81, 0.5)
        shares = [np.mean(np.abs(sampled - end) < margin) for end in parameter.support]
        side = int(np.argmax(shares))
        end, share = parameter.support[side], shares[side]
        ours = end == parameter.limits[side]
        where = "the table" if parameter.tabulated else "its range"
        value = parameter.natural(np.array(end))
        finding = f"{share:.0%} of the draws are at an end of {where} ({parameter.name} = {value:.6g})"
        if share <= 0.05 and parameter.tabulated:
            yield Check(parameter.name, "ok", f"clear of the ends of {where}")
        elif ours and share > 0.02:
            advice = "The data do not limit it there. Give it a proper prior that does, or fix it."
            yield Check(parameter.name, "fail", finding, advice)
        elif share > 0.05 and parameter.tabulated:
            yield Check(
                parameter.name, "note", finding, "Its prior stops there. Widen it, or use the default."
            )


def _settling(fit: "Fit") -> Iterator[Check]:
    if any(len(source.exposure) > 1 for source in fit.model._structure.sources):
        settled = all(fit.info["settled"])
        steps = min(fit.info["steps"]) * fit.info["thin"]
        finding = f"{steps:,} iterations after each new draw {'let' if settled else 'may not let'} the chains settle"
        advice = "The draws may be biased. Use method='auto' with a longer warmup, or raise thin."
        yield Check("uncertain exposure", "ok" if settled else "fail", finding, advice)
