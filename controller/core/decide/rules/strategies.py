"""What each value of ``protection.strategy`` is made of."""

from collections.abc import Callable

from controller.core.decide.rules.backup import Backup
from controller.core.decide.rules.dlss import Dlss
from controller.core.decide.rules.grid_stages import GridStages
from controller.core.decide.rules.plug_in import PlugIn
from controller.core.decide.rules.predictive import Predictive
from controller.core.decide.rules.ride_through import RideThrough
from controller.core.decide.rules.rule import Context, Rule, Strategy
from controller.core.decide.rules.safety import Safety
from controller.core.decide.rules.safety_split import SafetySplit
from controller.core.decide.rules.single_step import SingleStep
from controller.core.decide.rules.staged import Staged
from controller.core.decide.rules.transfer_trip import Transfer

_Makeup = tuple[type[Strategy], tuple[Callable[[Context], Rule], ...]]

# The last three are baselines for comparison, so nothing stands behind them.
_BUILT_IN: dict[str, _Makeup] = {
    "predictive": (Predictive, (Transfer, GridStages, Backup, RideThrough, Safety)),
    "dlss": (Dlss, (Transfer, GridStages, Backup, SafetySplit)),
    "staged": (Strategy, (GridStages, Staged)),
    "single-step": (SingleStep, (GridStages,)),
    "none": (Strategy, ()),
}
_PLUGGED_IN: _Makeup = (PlugIn, (Transfer, GridStages, Backup, Safety))


def assemble(context: Context) -> tuple[Strategy, list[Rule]]:
    """The site's strategy, and the rules that stand beside it."""
    strategy, rules = _BUILT_IN.get(context.plan.site.protection.strategy, _PLUGGED_IN)
    return strategy(context), [rule(context) for rule in rules]
