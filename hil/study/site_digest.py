"""A study's digest of its site, which stays the same when a release adds optional keys to the site file."""

import hashlib
import json
from typing import Any

from grid_models.errors import InputError
from grid_models.site.site_file import build_site

_STAGE = "hz share delay_ms"
# By table, the keys that the first stored digests covered, defaults included. Never change it.
_FIRST_KEYS = {
    "": "format name nominal_hz nominal_kv mode protection restoration timing radio journal scenario plant bus line",
    ".protection": "strategy discovery trigger_hz safety_hz unsafe_hz margin_hz delay_ms pickup_ms ride_through_s "
    "undervoltage_pu max_rocof_hz_s shed_vital load_damping stages backup_stages grid_stages dlss",
    ".protection.stages": _STAGE,
    ".protection.backup_stages": _STAGE,
    ".protection.grid_stages": _STAGE,
    ".protection.dlss": "step_divisor update_ms weights discovery_period_s",
    ".restoration": "automatic hold_s step_s reserve_factor",
    ".timing": "poll_ms meter_refresh_ms meter_delay_ms breaker_ms frequency_step_hz frozen_ms",
    ".radio": "links protocol slot_ms multicast",
    ".journal": "before_s after_s max_event_s keep_days max_mib",
    ".scenario": "event deficit_kw generator bus",
    ".plant": "line_elements frequency_damping voltage_dependence frequency_noise_hz power_noise",
    ".bus": "name tie nominal_v model_bus load generator",
    ".bus.load": "name grade kw count power_factor metered never_shed element",
    ".bus.generator": "name kind kva kw max_kw min_kw inertia_s control ramp_kw_s droop_kw_hz metered element",
    ".line": "from to length_m r_ohm_km x_ohm_km breaker",
}


def site_digest(document: dict[str, Any], model: str | None) -> str:
    """Later keys count only in a site that would be another without them."""
    first = _with_first_keys(document, "")
    if first != document and _same_site(first, document, model):
        document = first
    return hashlib.sha256(json.dumps([document, model], sort_keys=True).encode()).hexdigest()


def _with_first_keys(value: Any, table: str) -> Any:
    if isinstance(value, list):
        return [_with_first_keys(item, table) for item in value]
    if not isinstance(value, dict) or table not in _FIRST_KEYS:
        return value
    keys = _FIRST_KEYS[table].split()
    return {key: _with_first_keys(item, f"{table}.{key}") for key, item in value.items() if key in keys}


def _same_site(one: dict[str, Any], other: dict[str, Any], model: str | None) -> bool:
    named = {} if model is None else {"model": "model.dss"}  # Some keys are valid only beside a model.
    try:
        sites = [build_site(document | {"plant": document["plant"] | named}) for document in (one, other)]
    except InputError:
        return False
    return sites[0].document() == sites[1].document()
