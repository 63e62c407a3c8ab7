"""The charging profiles that an emulated connector holds, and the limit that follows by OCPP 1.6."""

import math
from collections.abc import Set

from evengrid_gateway.ocpp.link import Payload, utc_s_of

TOP_LEVEL = 8
STATION = "ChargePointMaxProfile"


class ProfileStack:
    def __init__(self, quirks: Set[str], *, kw_per_a: float) -> None:
        """`kw_per_a` is that of one phase."""
        self.profiles: list[Payload] = []
        self._quirks = quirks
        self._kw_per_a = kw_per_a

    def _accepts(self, profile: Payload) -> bool:
        purpose = profile["chargingProfilePurpose"]
        is_relative = profile["chargingProfileKind"] == "Relative"
        demands = {
            "no-tx-profile": purpose != "TxProfile",
            "level-0": profile["stackLevel"] == 0,
            "relative-only": is_relative,
            "watts-only": profile["chargingSchedule"]["chargingRateUnit"] == "W",
            "tx-profile-only": purpose == "TxProfile" and is_relative,
            "station-only": purpose == STATION,
        }
        return profile["stackLevel"] <= TOP_LEVEL and all(
            demands[each] for each in demands.keys() & self._quirks
        )

    def take(self, profile: Payload) -> bool:
        """Returns whether it is accepted. It replaces one of the same id, or the same purpose and level."""
        if not self._accepts(profile):
            return False
        is_ignored = "ignores-tx-profile" in self._quirks and profile["chargingProfilePurpose"] == "TxProfile"
        if not (is_ignored or "drops-writes" in self._quirks):
            self.clear({"id": profile["chargingProfileId"]})
            self.clear({key: profile[key] for key in ("chargingProfilePurpose", "stackLevel")})
            self.profiles.append(profile)
        return True

    def clear(self, criteria: Payload) -> bool:
        """Returns whether any profile has matched."""
        wanted = {key: criteria[key] for key in criteria.keys() & {"chargingProfilePurpose", "stackLevel"}}
        wanted = {"chargingProfileId": criteria["id"]} if "id" in criteria else wanted
        count = len(self.profiles)
        self.profiles = [each for each in self.profiles if not wanted.items() <= each.items()]
        return len(self.profiles) < count

    def limit_a(self, utc_s: float, *, began_utc_s: float) -> float:
        """`began_utc_s` is the session's start, from which a relative profile counts."""
        limits_a: dict[str, float] = {}
        for profile in sorted(self.profiles, key=lambda each: each["stackLevel"]):
            if (limit_a := self._limit_of(profile, utc_s, began_utc_s)) is not None:
                limits_a[profile["chargingProfilePurpose"]] = limit_a
        own_a = limits_a.get("TxProfile", limits_a.get("TxDefaultProfile", math.inf))
        return min(own_a, limits_a.get(STATION, math.inf))

    def _limit_of(self, profile: Payload, utc_s: float, began_utc_s: float) -> float | None:
        schedule = profile["chargingSchedule"]
        periods = schedule["chargingSchedulePeriod"]
        elapsed_s = utc_s - (utc_s_of(schedule.get("startSchedule", "")) or began_utc_s)
        is_over = elapsed_s >= schedule.get("duration", math.inf)
        is_over |= utc_s >= (utc_s_of(profile.get("validTo", "")) or math.inf)
        if "dead-timer" in self._quirks:
            periods = periods[:1]
        elif is_over:
            return None
        begun = [each for each in periods if each["startPeriod"] <= elapsed_s]
        if not begun:
            return None
        limit = float(begun[-1]["limit"])
        if schedule["chargingRateUnit"] == "A":
            return limit
        return round(limit / 1000 / self._kw_per_a / int(begun[-1].get("numberPhases", 3)), 1)
