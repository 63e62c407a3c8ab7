"""The forms in which chargers take a current limit, and the payload of each.

A charger holds two profiles. The base profile has the fallback current and never ends. The lease has the
agent's current, and ends unless it is renewed.
"""

from typing import Literal, NamedTuple

from evengrid_gateway.ocpp.link import Payload, timestamp_of

Purpose = Literal["TxDefaultProfile", "TxProfile", "ChargePointMaxProfile"]
RateUnit = Literal["A", "W"]
LEASE_BACKDATED_S = 60
BASE_BACKDATED_S = 86400
"""A profile starts in the past, so that it is in force on a charger whose clock is behind."""


class ProfileForm(NamedTuple):
    purpose: Purpose
    kind: Literal["Absolute", "Relative"] = "Absolute"
    is_on_top: bool = False
    """It has the charger's highest stack level, and else 0."""
    ends: Literal["by expiry", "by a second period", "never"] = "never"

    @property
    def replaces_base(self) -> bool:
        return self.purpose != "TxProfile" and not self.is_on_top

    @property
    def title(self) -> str:
        return f"{self.kind} {self.purpose}"


STATION_BASE = ProfileForm("ChargePointMaxProfile")
BASE_FORMS = (ProfileForm("TxDefaultProfile"), ProfileForm("TxDefaultProfile", "Relative"), STATION_BASE)
LEASE_FORMS = (
    ProfileForm("TxProfile", is_on_top=True, ends="by expiry"),
    ProfileForm("TxProfile", ends="by a second period"),
    ProfileForm("TxDefaultProfile", is_on_top=True, ends="by expiry"),
    ProfileForm("TxDefaultProfile", ends="by a second period"),
    ProfileForm("TxProfile", "Relative", ends="by expiry"),
    ProfileForm("TxDefaultProfile", "Relative", is_on_top=True, ends="by expiry"),
)
STATION_LEASE_FORMS = (ProfileForm("ChargePointMaxProfile", ends="by a second period"),)
"""The lease of a charger that takes only `STATION_BASE`, which would cap any other."""
BASELESS_FORMS = (ProfileForm("TxProfile"), ProfileForm("TxProfile", "Relative"))
"""Without a base profile, a limit that ended would leave the charger at full current."""


class ProfileWriter(NamedTuple):
    """Makes the SetChargingProfile payloads for one connector."""

    connector: int
    top_level: int
    phases: int
    volts: float

    def id_of(self, form: ProfileForm) -> int:
        """Fixed ids let each profile replace its predecessor, even one of an earlier run."""
        return 10 * self.connector + (1 if form.replaces_base else 2)

    def payload(
        self,
        form: ProfileForm,
        unit: RateUnit,
        limit_a: float,
        *,
        utc_s: float,
        lasts_s: int = 0,
        then_a: float = 0.0,
        transaction: int | None = None,
    ) -> Payload:
        """With `lasts_s`, the limit ends after that time, and a second period has `then_a`."""
        ends = form.ends if lasts_s else "never"
        backdated_s = BASE_BACKDATED_S if ends == "never" else LEASE_BACKDATED_S
        periods = [self._period(0, limit_a, unit)]
        schedule: Payload = {"chargingRateUnit": unit, "chargingSchedulePeriod": periods}
        profile: Payload = {
            "chargingProfileId": self.id_of(form),
            "stackLevel": self.top_level if form.is_on_top else 0,
            "chargingProfilePurpose": form.purpose,
            "chargingProfileKind": form.kind,
            "chargingSchedule": schedule,
        }
        if form.purpose == "TxProfile" and transaction is not None:
            profile["transactionId"] = transaction
        if form.kind == "Absolute":
            schedule["startSchedule"] = timestamp_of(utc_s - backdated_s)
        if ends == "by a second period":
            periods.append(self._period(backdated_s + lasts_s, then_a, unit))
        elif ends == "by expiry":
            profile["validTo"] = timestamp_of(utc_s + lasts_s)
            # A relative duration may count from the start of charging, and be over already.
            if form.kind == "Absolute":
                schedule["duration"] = backdated_s + lasts_s
        connector = 0 if form.purpose == "ChargePointMaxProfile" else self.connector
        return {"connectorId": connector, "csChargingProfiles": profile}

    def _period(self, start_s: int, limit_a: float, unit: RateUnit) -> Payload:
        if unit == "A":
            return {"startPeriod": start_s, "limit": round(limit_a, 1)}
        watts = round(limit_a * self.volts * self.phases)
        return {"startPeriod": start_s, "limit": watts, "numberPhases": self.phases}
