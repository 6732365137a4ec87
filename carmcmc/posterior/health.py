"""The health report of a fit: a line for each check, with what to try where it fails."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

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


def cell_r_hat_limit(ess: np.ndarray, chains: int, cells: int) -> np.ndarray:
    """The R-hat that none of this many converged cells should reach, which can be above 1.01.

    With m half chains, ``R-hat**2 - 1`` is about ``(chi2(m - 1) / (m - 1) - 1) * m / ESS``. The limit is passed
    by chance in one fit of a thousand.
    """
    halves = 2 * chains
    excess = (special.chdtri(halves - 1, 1e-3 / cells) / (halves - 1) - 1) * halves
    return np.maximum(np.sqrt(1 + excess / np.maximum(ess, ENOUGH_ESS)), GOOD_R_HAT)


def _convergence(fit: "Fit") -> Iterator[Check]:
    chains, draws = fit.shape
    if draws < 4:
        yield Check("convergence", "fail", f"{draws} draws a chain are too few to judge", "Take more draws.")
        return
    table = fit.summary()
    if len(table):
        ess, r_hat = table["ess_bulk"].to_numpy(), table["r_hat"].to_numpy()
        yield _mixing("parameters", fit, list(table.index), ess, r_hat, np.full(len(table), GOOD_R_HAT))
    if fit.model._structure.fields:
        parts = [convergence(block) for block in fit._log_intensity()._blocks.whole_cells()]
        ess, r_hat = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        yield _mixing("cells", fit, fit.model.grid.ids, ess, r_hat, cell_r_hat_limit(ess, chains, len(ess)))


def _mixing(
    name: str, fit: "Fit", labels: list, ess: np.ndarray, r_hat: np.ndarray, limit: np.ndarray
) -> Check:
    # Both are undefined where the draws never changed.
    ess, r_hat = np.nan_to_num(ess), np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)
    slowest, furthest = int(ess.argmin()), int(r_hat.argmax())
    finding = f"least bulk ESS {ess[slowest]:,.0f} ({show(labels[slowest])})"
    finding += f", largest R-hat {r_hat[furthest]:.3f} ({show(labels[furthest])})"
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
        scale = "log" if parameter.kind == "positive" else "logit"
        margin = (parameter.support[1] - parameter.support[0]) / 81
        shares = [np.mean(np.abs(sampled - end) < margin) for end in parameter.support]
        side = int(np.argmax(shares))
        end, share = parameter.support[side], shares[side]
        ours = end == parameter.limits[side]
        where = "the table" if parameter.tabulated else "its range"
        finding = f"{share:.0%} of the draws are at an end of {where} ({scale} {end:.3g})"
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
