"""From a token and its templates to the quantiles of any step ahead."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.base import TARGET_LIMIT
from modeling.layers.constants import constant
from modeling.layers.norms import rms_normalized
from modeling.layers.quantiles import mean_of_quantiles, pinball_loss
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.evidence import (
    FURTHEST_FORECAST,
    Evidence,
    EvidenceGate,
    read_out,
    shares_or_none,
    squash,
    weighted_sum,
)
from modeling.time_tracker.extremes import without_extremes
from modeling.time_tracker.inputs import Inputs
from modeling.time_tracker.leads import LEAD_WIDTHS, follow_leads
from modeling.time_tracker.levels import LONG_SPANS, History, fit_lines, summarize_history
from modeling.time_tracker.periods import FACTS_PER_SLOT, SLOTS
from modeling.time_tracker.regression import REGRESSION_WIDTHS, CovariateRegression
from modeling.time_tracker.targets import choose_scored_steps, gather_steps, share_out_steps
from modeling.time_tracker.templates import (
    RECENT_POINTS,
    SPREAD_POINTS,
    TEMPLATES,
    Templates,
    by_template,
    look_for_periods,
    of_kind,
    recall_templates,
)
from modeling.time_tracker.trends import TREND_WIDTHS, fit_trends

JUDGED = RECENT_POINTS + SPREAD_POINTS
SHORT_SPANS = (0.2, 1.5, 5.0, 16.0, 1e6)  # In steps, over which the judged points' weights fall by e.
ANCHORS = len(SHORT_SPANS) + len(LONG_SPANS) + SLOTS + 1
SLOPE_REACHES = (
    2.0,
    6.0,
    16.0,
    48.0,
    128.0,
    256.0,
)  # In steps. Untrained, a slope is trusted about this far.
CORRECTIONS = 2 * SLOTS + 2
CURVE_TERMS = 24
ERROR_FLOOR = 0.01  # In deviations of the series: smaller errors all count as exact.
LEAST_DIFFICULTY = 0.03  # Caps the weight of a series that is forecast almost exactly.
SHOCK = 8.0  # An error this many times the expected one teaches little more of the difficulty.
FURTHEST_PAST = 300.0  # In deviations. A token whose past strays further would swamp the batch.

MEAN_WEIGHT = 2.0  # Of the mean's squared error, in widths of the widest interval.

SKILL_FEATURES = 3 * TEMPLATES + FACTS_PER_SLOT * SLOTS + 2
OUTLOOK_FEATURES = JUDGED + 2 * ANCHORS + len(SLOPE_REACHES) + TEMPLATES + 7
STEP_FEATURES = TEMPLATES + 4 * SLOTS + 4


@dataclass
class StepPrediction:
    """In each origin's units."""

    quantiles: Tensor  # (series, origins, steps, levels); one for a point forecast. Then the mean, if any.
    difficulty: Tensor  # (series, origins, steps), the loss that the model expects
    extent: Tensor  # (series, origins, 1), how far the past strays from the mean


@dataclass
class Outlook:
    """The past less the blended season. Each is (series, origins, n)."""

    level: Tensor  # What the blend adds its shape to.
    anchors: Tensor  # Other levels that the forecast may start from or return to.
    slopes: Tensor
    unit: Tensor  # The size of recent errors.
    features: Tensor


class FeedForward(nn.Module):
    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.up = nn.Linear(width, inner, bias=False)
        self.down = nn.Linear(inner, width, bias=False)

    def forward(self, state: Tensor) -> Tensor:
        return state + self.down(functional.silu(self.up(rms_normalized(state))))


class StepHead(nn.Module):
    """A wide network reads each origin once, and a narrow one then sets each step ahead.

    The median is a blend of templates, moved to a blend of levels, plus a blend of slopes and a free part.
    Blends are exact for clean series of any scale, which a network's own output is not.
    """

    turn: Tensor

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.config = config
        self.levels = config.quantile_levels
        self.attended_tokens = config.context_tokens
        width, narrow = config.head_size, config.step_size
        gaps = max(len(self.levels) - 1, 0)
        self.widths = [TEMPLATES, ANCHORS, len(SLOPE_REACHES) + 1, CORRECTIONS, 1, 1, gaps, 2]
        self.enter = nn.Linear(config.hidden_size + SKILL_FEATURES, width)
        self.choose = nn.Linear(width, TEMPLATES)
        self.inform = nn.Linear(OUTLOOK_FEATURES, width, bias=False)
        self.layers = nn.ModuleList(FeedForward(width, 2 * width) for _ in range(config.head_layers))
        self.curves = nn.Linear(width, 3 * CURVE_TERMS)
        self.condition = nn.Linear(width, 2 * narrow)
        self.distance = nn.Linear(CURVE_TERMS, 2 * narrow, bias=False)
        self.step_in = nn.Linear(STEP_FEATURES, narrow, bias=False)
        self.step_hidden = nn.Linear(narrow, narrow)
        self.readout = nn.Linear(narrow, sum(self.widths))
        kinds = {"trends": TREND_WIDTHS} if config.head_edition > 1 else {}
        kinds |= {"leads": LEAD_WIDTHS, "regression": REGRESSION_WIDTHS} if config.group_layers else {}
        self.gates: Any = nn.ModuleDict(
            {kind: EvidenceGate(config, widths) for kind, widths in kinds.items()}
        )
        self.regression = CovariateRegression() if config.group_layers else None
        self.skew = nn.Linear(narrow, 1) if config.head_edition > 1 else None
        if config.head_edition > 1:  # It moves with each update, and with it the steps that are scored.
            self.register_buffer("turn", torch.zeros((), dtype=torch.int64))

    @property
    def outputs(self) -> tuple[nn.Module, ...]:
        added = [gate.readout for gate in self.gates.values()]
        added += [self.skew] if self.skew else []
        added += [self.regression.penalty] if self.regression else []
        return self.choose, self.curves, self.readout, *added

    def prepare(self, series: Tensor) -> Tensor:
        return without_extremes(series, self.config.patch_length)

    def forecast(self, hidden: Tensor, inputs: Inputs, calendar: Tensor, steps: int) -> Tensor:
        """(series, steps, levels) in the units of the last token, whose state is `hidden`."""
        ahead = torch.arange(1, steps + 1, device=hidden.device)[None]
        return self(hidden, ahead, inputs, calendar).quantiles.squeeze(1)

    def forecast_rolling(
        self, hidden: Tensor, inputs: Inputs, calendar: Tensor, horizon: int
    ) -> tuple[Tensor, Tensor]:
        """Quantiles (series, origins, steps, levels) from each token of `hidden`, and their steps."""
        steps = share_out_steps(hidden.shape[1], horizon, self.config.scored_steps, hidden.device)
        return self(hidden, steps, inputs, calendar).quantiles, steps

    def loss(self, hidden: Tensor, inputs: Inputs, calendar: Tensor, future: Tensor) -> Tensor:
        """Pinball loss (squared error with no levels), averaged within each series and then over series."""
        reach = min(self.config.reach, future.shape[1])
        shift = None if self.skew is None else self.turn * 0.7549 % 1
        steps = choose_scored_steps(hidden.shape[1], reach, self.config.scored_steps, hidden.device, shift)
        prediction = self(hidden, steps, inputs, calendar)
        # Targets that stopped short of a trend curve would teach the head not to follow it.
        limit = FURTHEST_FORECAST if "trends" in self.gates else TARGET_LIMIT
        targets = gather_steps(inputs.patches, future, steps, limit)
        present = (~targets.isnan() & (prediction.extent < FURTHEST_PAST)).float()
        shortfall = targets.nan_to_num()[..., None] - prediction.quantiles
        if self.skew is not None:
            shortfall, off_the_mean = shortfall[..., :-1], shortfall[..., -1]
        errors = pinball_loss(shortfall, self.levels) if self.levels else shortfall.squeeze(-1).square()
        if self.config.relative_loss:
            difficulty = prediction.difficulty + LEAST_DIFFICULTY
            # In a plain Laplace likelihood, one shock to a calm series would swamp the batch.
            surprise = SHOCK * (errors.detach() / (SHOCK * difficulty)).log1p()
            errors = errors / difficulty.detach() + (surprise + (difficulty / LEAST_DIFFICULTY).log()) / 2
        if self.skew is not None:
            # The divisor knows nothing of the target, so the best forecast is still the mean.
            width = (shortfall[..., 0] - shortfall[..., -1]).detach() + LEAST_DIFFICULTY
            off_the_mean = off_the_mean / width
            errors = errors + MEAN_WEIGHT * functional.huber_loss(off_the_mean, 0 * width, "none", delta=2.0)
        return ((errors * present).sum((1, 2)) / present.sum((1, 2)).clamp(min=1)).mean()

    def forward(self, hidden: Tensor, steps: Tensor, inputs: Inputs, calendar: Tensor) -> StepPrediction:
        """`hidden` (series, origins, width) holds the last tokens; `steps` (origins, steps) count from 1."""
        patches, group, evidence = inputs.patches, inputs.group, {}
        with torch.autocast(hidden.device.type, enabled=False):
            history = summarize_history(patches, len(steps))
            periods = look_for_periods(patches, len(steps), calendar)
            templates = recall_templates(patches, steps, periods, history.bounds[..., 0])
            if "trends" in self.gates:
                evidence["trends"] = fit_trends(patches, steps)
            if group is not None:
                evidence["leads"] = follow_leads(group, steps)
            if group is not None and group.known is not None and self.regression is not None:
                evidence["regression"] = self.regression(group, group.known, steps)
        varies = patches.scale[:, -len(steps) :, None, None] > 0
        return self._predict(hidden, steps.float(), templates, history, calendar, evidence, varies)

    def _predict(
        self,
        hidden: Tensor,
        steps: Tensor,
        templates: Templates,
        history: History,
        calendar: Tensor,
        evidence: dict[str, Evidence],
        varies: Tensor,
    ) -> StepPrediction:
        dtype = self.readout.bias.dtype
        skill, prior = _judge(templates, calendar)
        state = self.enter(torch.cat([hidden.to(dtype), skill.to(dtype)], -1))
        preference = prior + self.choose(functional.silu(state)).float()
        shares = preference.softmax(-1)
        outlook = _look_past_the_season(templates, history, shares)
        state = state + self.inform(outlook.features.to(dtype))
        for kind, found in evidence.items():
            state = state + self.gates[kind].read_origins(found, outlook.unit)
        for layer in self.layers:
            state = layer(state)
        state = rms_normalized(state)

        # From here on, tensors are (series, origins, n, steps): a CPU is slow along a short last axis.
        level, unit = outlook.level[..., None], outlook.unit[..., None]
        floor, ceiling = history.bounds[..., None].split(1, 2)
        shapes, shapes_now = templates.shapes[..., JUDGED:], templates.shapes[..., :1]
        forecasts = shapes + by_template(templates.levels[..., -1:])
        blend, usable = weighted_sum(forecasts, shares[..., None]), templates.usable[..., None]
        swing = (of_kind(shapes, "smooth") - of_kind(shapes_now, "smooth")) * usable
        gaps_to_blend = [
            (forecasts - blend) * by_template(usable),
            (templates.extremes - blend) * torch.cat([usable, usable], 2),
            swing,
            blend - level - weighted_sum(shapes_now, shares[..., None]),
        ]
        features = [
            squash(torch.cat(gaps_to_blend, 2) / unit),
            (templates.scatter / unit).log() * usable,
            squash(blend - level),
            squash((blend - floor) / unit) / 2,
            squash((ceiling - blend) / unit) / 2,
        ]

        terms = self._curve_terms(steps)
        stretch, shift = self.distance(terms.to(dtype)).chunk(2, -1)
        varying, steady = self.condition(state)[:, :, None].chunk(2, -1)
        narrow = self.step_in(torch.cat(features, 2).to(dtype).mT) + varying * (2 * stretch) + steady + shift
        if "trends" in evidence:  # They know no season.
            trends = evidence["trends"]
            evidence = evidence | {"trends": replace(trends, forecasts=trends.forecasts + (blend - level))}
        for kind, found in evidence.items():
            narrow = narrow + self.gates[kind].read_steps(found, blend, unit)
        narrow = functional.silu(narrow + self.step_hidden(functional.silu(narrow)))
        outputs = read_out(self.readout, narrow).split(self.widths, 2)
        reweighting, anchoring, sloping, correcting, free, log_spread, gaps, gates = outputs
        curves = torch.einsum("ost,noct->nocs", terms, self.curves(state).float().unflatten(-1, (3, -1)))

        ahead = steps[:, None]
        log_unit = unit.log() + 0.2 * ahead.log()
        log_spread = (log_spread + curves[:, :, 1:2] + log_unit - 1.2).clamp(-12, 6)
        season = weighted_sum(forecasts, (preference[..., None] + reweighting).softmax(2)) - level
        anchor = weighted_sum(outlook.anchors[..., None], (2 * anchoring).softmax(2))
        doubt = 1 + 1.5 * (ahead / constant(SLOPE_REACHES, ahead)[:, None]).log1p()
        trust = shares_or_none(2 * (sloping[:, :, :-1] - sloping[:, :, -1:]) - doubt)
        trend = weighted_sum(outlook.slopes[..., None], trust) * ahead
        surprise = shapes[:, :, -2:-1] - of_kind(shapes, "recent")[:, :, 1:2]
        corrections = torch.cat([season, surprise, swing, of_kind(shapes, "lasting") * usable], 2)
        median = anchor + season + trend + weighted_sum(corrections, correcting) / 2
        for kind, found in evidence.items():
            median = self.gates[kind].revise(median, found, narrow)
        quantiles = median + 3 * log_spread.exp() * (free + curves[:, :, :1])
        if self.skew is not None:  # A series that never changed is forecast as that value.
            quantiles = quantiles * varies
        if self.levels:
            quantiles = quantiles + self._ladder(gaps.device) @ (log_spread + gaps).clamp(max=6).exp()

        # A series that rests on its lowest or highest value has many quantiles exactly there.
        gates = (2 * gates + 6 * history.at_bounds[..., None].sqrt() - 2).sigmoid()
        gates = gates * history.firmness[..., None]
        below, above = (floor - quantiles).relu(), (quantiles - ceiling).relu()
        quantiles = quantiles + gates[:, :, :1] * below - gates[:, :, 1:] * above
        if self.skew is not None:
            mean = self._mean(quantiles.detach(), read_out(self.skew, narrow))
            quantiles = torch.cat([quantiles, mean * varies], 2)
        difficulty = (curves[:, :, 2] + log_unit[:, :, 0] - 0.5).clamp(-12, 6).exp()
        return StepPrediction(quantiles.mT, difficulty, history.bounds.abs().amax(-1, keepdim=True))

    def _mean(self, quantiles: Tensor, skew: Tensor) -> Tensor:
        """The quantiles' own mean, moved by a learned share of their range."""
        width = quantiles[:, :, -1:] - quantiles[:, :, :1]
        return mean_of_quantiles(quantiles, self.levels, -2) + skew * width / 8

    def _curve_terms(self, steps: Tensor) -> Tensor:
        """Cosines of the logarithm of the distance, so that a curve has detail near and is smooth far out."""
        position = ((steps - 1) / 4).log1p() / math.log1p(self.config.reach / 4)
        order = torch.arange(CURVE_TERMS, device=steps.device)
        return (math.pi * position[..., None] * order).cos() / (1 + order / 3)

    def _ladder(self, device: torch.device) -> Tensor:
        """(levels, gaps): adds up the gaps between the median and each level."""
        level, median = torch.arange(len(self.levels), device=device), self.levels.index(0.5)
        return (level[:-1] < level[:, None]).float() - (level[:-1] < median).float()


def _mean_size(errors: Tensor, observed: Tensor) -> Tensor:
    """Over the points of (series, origins, n, points). With no evidence, it is one deviation."""
    observed = observed[:, :, None]
    return ((errors.abs() * observed).sum(-1) + 1e-3) / (observed.sum(-1) + 1e-3) + ERROR_FLOOR


def _error_sizes(errors: Tensor, plain: Tensor, observed: Tensor) -> list[Tensor]:
    """The size of the latest `errors`, of all of them, and of the changes in the `plain` series."""
    late, later, earlier = slice(RECENT_POINTS), slice(RECENT_POINTS - 1), slice(1, RECENT_POINTS)
    return [
        _mean_size(errors[..., late], observed[..., late]),
        _mean_size(errors, observed),
        _mean_size(plain[..., later] - plain[..., earlier], observed[..., later] * observed[..., earlier]),
    ]


def _judge(templates: Templates, calendar: Tensor) -> tuple[Tensor, Tensor]:
    """Features of how well each template foretold the judged points, and the logits that this suggests."""
    plain = templates.values[:, :, None] - templates.shapes[..., :JUDGED]
    errors = plain - by_template(templates.levels[..., :JUDGED])
    sizes = torch.stack(_error_sizes(errors, plain, templates.observed), 2).log()
    flat = sizes[..., -1:]
    usable = functional.pad(by_template(templates.usable)[..., :-1], (0, 1), value=1)
    skill = (flat - sizes) * usable[:, :, None]
    year = calendar[:, None, 3:].expand(-1, flat.shape[1], -1)
    features = [squash(2 * skill[..., :-1]).flatten(2), flat.flatten(2) / 2 + 0.5, templates.facts]
    features += [(year > 0).float(), year.clamp(min=1).log() / 5]
    return torch.cat(features, -1), torch.where(usable > 0, skill.sum(2) + 2 * skill[:, :, 1], -1e4)


def _look_past_the_season(templates: Templates, history: History, shares: Tensor) -> Outlook:
    observed, time = templates.observed, -templates.ages
    shape = (templates.shapes[..., :JUDGED] * shares[..., None]).sum(2)
    levels = (by_template(templates.levels) * shares[..., None]).sum(2)
    level, plain = levels[..., -1:], templates.values - shape
    errors = plain - levels[..., :-1]
    late, overall, change = _error_sizes(errors[:, :, None], plain[:, :, None], observed)
    unit = (late * overall * change.square()).pow(0.25).detach()

    spans = constant(SHORT_SPANS, time)[:, None]
    weights = (time[:, :, None] / spans).clamp(min=-25).exp() * observed[:, :, None]
    moments = (torch.ones_like(time), time, time.square(), plain - level, time * (plain - level))
    means, slopes = fit_lines(*((weights * each[:, :, None]).sum(-1) for each in moments))
    anchors = torch.cat([level + means, history.means, templates.levels[..., -1], level], -1)
    slopes = torch.cat([slopes[..., 1:], history.slopes[..., 1:]], -1)

    now = anchors[..., 1:2]
    agreement = (errors * shape * observed).sum(-1, keepdim=True)
    in_units = [
        (plain - now)[..., :RECENT_POINTS] * observed[..., :RECENT_POINTS],
        (errors * observed)[..., RECENT_POINTS:],
        anchors - now,
        slopes * constant(SLOPE_REACHES, time),
        (history.bounds - now) / 2,
    ]
    features = [
        squash(torch.cat(in_units, -1) / unit),
        squash(anchors),
        3 * shares,
        unit.log() / 2 + 0.5,
        (late / change).log(),
        squash(2 * agreement / ((shape.square() * observed).sum(-1, keepdim=True) + 0.1)),
        2 * history.at_bounds.sqrt(),
    ]
    return Outlook(level, anchors, slopes, unit, torch.cat(features, -1))
