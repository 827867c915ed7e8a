"""Format versions, and the migrations between them.

A change to what any `pack` writes needs a new `VERSION`, and a migration from the one before.
"""

from __future__ import annotations

import math
import re
from typing import Any

VERSION = 4
Packed = dict[str, Any]


def header(kind: str) -> Packed:
    return {"format": f"torch-ngd {kind}", "version": VERSION}


def opened(packed: Any, kind: str) -> Packed:
    """The saved content in the current format. The argument is left as it is."""
    found = packed.get("format") if isinstance(packed, dict) else None
    if found != f"torch-ngd {kind}":
        raise ValueError(f"it holds {f'a {found}' if found else 'something else'}, not a torch-ngd {kind}")
    if packed["version"] not in range(1, VERSION + 1):
        raise ValueError(
            f"its format version is {packed['version']}, and this release reads up to {VERSION}; upgrade torch-ngd"
        )
    for migration in (_from_version_1, _from_version_2, _from_version_3)[packed["version"] - 1 :]:
        packed = migration(packed, kind)
    return packed


def _from_version_3(packed: Packed, kind: str) -> Packed:
    """There were no blocks. Before version 3, there were no factors either."""

    def extended(holder: Packed) -> Packed:
        added = {"stride": {}, "trend": {}, "warmed": False, "by_factors": False}
        return {**holder, "state": added | holder["state"]}

    if kind == "result":
        return {**packed, "shortfall": ""}
    if kind == "Pyro optimizer":
        return {**packed, "guides": {index: extended(guide) for index, guide in packed["guides"].items()}}
    return extended(packed) if kind == "optimizer" else packed


def _from_version_2(packed: Packed, kind: str) -> Packed:
    """A result had no fingerprint, and only its actions told how many chains its draws came from."""
    if kind != "result":
        return packed
    refined = packed.get("refined")
    if refined and refined["posterior"]:
        counts = re.findall(r"ran (\d+) Hamiltonian chains", " ".join(refined["actions"]))
        added = {"chains": int(counts[-1]) if counts else 0, "margins": None, "evidence": None}
        refined = {**refined, "posterior": {**refined["posterior"], **added}}
    return {**packed, "refined": refined, "fingerprint": None, "evaluation": None, "dense_types": False}


def _from_version_1(packed: Packed, kind: str) -> Packed:
    if kind == "result":
        history = [tuple(_record(step + 1, loss, math.nan).values()) for step, loss in enumerate(packed["losses"])]
        return {**packed, "history": history, "refined": None, "plates": {}}
    options = packed["options"]
    # Version 1 could not tell its default tolerance from a chosen one.
    packed = {
        **packed,
        "options": {**options, "tolerance": None if options["tolerance"] == 0.01 else options["tolerance"]},
    }
    if kind == "optimizer":
        return {**packed, "state": _nested(packed["state"]), "usual_shapes": None}
    guides = {index: {**guide, "state": _nested(guide["state"])} for index, guide in packed["guides"].items()}
    return {**packed, "guides": guides}


def _record(step: int, loss: float, residual: float) -> Packed:
    unknown = {"points": 0, "evaluations": 0, "decision": "continue", "reason": "not recorded in format version 1"}
    return {"step": step, "loss": loss, "residual": residual, **unknown}


def _nested(flat: Packed) -> Packed:
    """Version 1 kept the fields of all the rules side by side, and one anchor for the ladder and the average."""
    rung = {"level": flat["level"], "wants_points": flat["wants_points"]}
    return {
        **flat,
        "iterates": [{**iterate, "at_mean": False} for iterate in flat["iterates"]],
        "record": _record(flat["steps"], flat["loss"], flat["residual"]) if flat["steps"] else None,
        "momentum": {"history": flat["history"], "slowness": flat["slowness"]},
        "stall": {name: flat[name] for name in ("best_residual", "best_loss", "idle")},
        "rung": {**rung, "anchor": flat["anchor"]},
        "average": {**flat["average"], "anchor": flat["anchor"]},
    }
