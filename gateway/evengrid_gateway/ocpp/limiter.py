"""Brings one connector to its current limit, in the first form of profile that the charger follows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from evengrid_gateway.ocpp.caller import ChargerCaller
from evengrid_gateway.ocpp.central import ConnectorState, Transaction
from evengrid_gateway.ocpp.link import Payload
from evengrid_gateway.ocpp.profiles import (
    BASE_FORMS,
    BASELESS_FORMS,
    LEASE_FORMS,
    STATION_BASE,
    STATION_LEASE_FORMS,
    ProfileForm,
    ProfileWriter,
    RateUnit,
)
from evengrid_gateway.readings import RequestRefused

LOWER_LASTS_TIMES = 2
"""A lease below the fallback outlasts the others, so no charger rises before those above it have dropped."""


class _Lease(NamedTuple):
    """The last limit that was set, and the session that it was set for."""

    limit_a: float
    transaction: Transaction | None
    transaction_id: int | None
    since_s: float
    sent_s: float
    ends_s: float


class CurrentLimiter:
    """Without a car, no lease is sent. The base profile then holds until a session's first write."""

    def __init__(self, caller: ChargerCaller, connector: ConnectorState, profiles: ProfileWriter) -> None:
        self.profiles = profiles
        self.units: Sequence[RateUnit] = ("A", "W")
        """The units to try, the likeliest first."""
        self.may_limit_station = False
        """Whether a limit on the whole charge point is one on this connector."""
        self.base_form: ProfileForm | None = None
        self.has_no_base = False
        """It has rejected every form of base profile."""
        self._caller = caller
        self._connector = connector
        self.base_a: float | None = None
        """The current of the base profile, or None if that has to be written."""
        self._lease: _Lease | None = None
        self._promised_a: float | None = None
        """A limit above the lease's, which goes out with its renewal."""
        self._leased_form: ProfileForm | None = None
        self._may_hold_lease = True
        self._has_leftovers = True
        self._is_proven = False
        self._doubts = 0
        self._passed_over = 0
        """The number of lease forms that it has rejected or ignored."""

    def forget(self) -> None:
        """Makes both profiles due again, since a charger may lose them with its connection."""
        self.base_a = None
        self._lease = None
        self.has_no_base = False

    @property
    def _lease_in_force(self) -> _Lease | None:
        lease = self._lease
        transaction = self._connector.transaction
        if not (lease and transaction):
            return lease
        is_its_own = lease.transaction is transaction and lease.transaction_id == transaction.id
        return lease if is_its_own and self._caller.clock() < lease.ends_s else None

    @property
    def limit_a(self) -> float | None:
        """The limit that it has accepted for this session, or None if that has to be written."""
        return (self._promised_a or lease.limit_a) if (lease := self._lease_in_force) else None

    @property
    def changed_s(self) -> float | None:
        return lease.since_s if (lease := self._lease_in_force) else None

    @property
    def _lease_forms(self) -> Sequence[ProfileForm]:
        if self.has_no_base:
            return BASELESS_FORMS
        return STATION_LEASE_FORMS if self.base_form == STATION_BASE else LEASE_FORMS

    def judge(self, drawn_a: float, *, is_withholding: bool, tolerance_a: float) -> None:
        """Takes the current that a car has settled at, and moves on from a form that is accepted but ignored.

        A car may stay at the base current by its own will. So that counts only until a form is proven, and
        for one round of the forms.
        """
        if not (lease := self._lease_in_force):
            return
        limit_a = lease.limit_a
        base_a = self.base_a or 0.0
        is_at_base = abs(drawn_a - base_a) <= tolerance_a and bool(base_a or is_withholding)
        is_stuck = is_at_base and limit_a > base_a + 2 * tolerance_a and not self._is_proven
        if drawn_a > limit_a + tolerance_a or (is_stuck and self._doubts < len(self._lease_forms)):
            self._doubts += is_stuck
            self._is_proven = False
            self._passed_over += 1
            self._lease = None
        elif drawn_a > base_a + tolerance_a:
            self._is_proven = True

    async def write_base(self, limit_a: float) -> None:
        if self._has_leftovers:  # another system's profile may stand above the base
            defaults = {"connectorId": self.profiles.connector, "chargingProfilePurpose": "TxDefaultProfile"}
            await self._clear(defaults)
            self._has_leftovers = False
        forms = [each for each in BASE_FORMS if each != STATION_BASE or self.may_limit_station]
        for form in sorted(forms, key=lambda each: each != self.base_form):
            for unit in self.units:
                if await self._set(self.profiles.payload(form, unit, limit_a, utc_s=self._caller.utc())):
                    self.base_form = form
                    self.units = (unit,)
                    self.base_a = limit_a
                    self._lease = None  # in some forms, the base has just replaced it
                    return
        self.has_no_base = True

    async def write_limit(self, limit_a: float, *, lasts_s: int) -> None:
        """With `lasts_s` 0 the limit has no end. Raises `RequestRefused` if every form is rejected."""
        transaction = self._connector.transaction
        before = self._lease_in_force
        now_s = self._caller.clock()
        if before and transaction and self._may_wait(before, limit_a, lasts_s):
            self._promised_a = limit_a
            return
        self._promised_a = None
        is_same = bool(before and before.limit_a == limit_a)
        transaction_id = transaction.id if transaction else None
        if transaction and limit_a != self.base_a:
            if lasts_s or not is_same:
                is_lower = limit_a < (self.base_a or 0.0)
                await self._write_lease(limit_a, lasts_s * (LOWER_LASTS_TIMES if is_lower else 1))
        elif transaction and not is_same and self._needs_lease_at_base:
            await self._write_lease(limit_a, 0)
        elif self._may_hold_lease and (transaction or not lasts_s):
            await self._end_lease()
        since_s = before.since_s if before and is_same else now_s
        self._lease = _Lease(
            limit_a, transaction, transaction_id, since_s, now_s, now_s + (lasts_s or math.inf)
        )

    def _may_wait(self, before: _Lease, limit_a: float, lasts_s: int) -> bool:
        """While its writes run low, a higher limit waits for the lease's next renewal."""
        is_fresh = self._caller.clock() < before.sent_s + lasts_s / 4
        return self._caller.budget.is_low and limit_a >= before.limit_a > 0 and is_fresh

    @property
    def _needs_lease_at_base(self) -> bool:
        """A charger that needs a second period may not apply a base profile to a running session."""
        forms = self._lease_forms
        return forms[self._passed_over % len(forms)].ends == "by a second period"

    def _candidates(self) -> Iterator[tuple[ProfileForm, RateUnit]]:
        forms = self._lease_forms
        for _ in forms:
            for unit in self.units:
                yield forms[self._passed_over % len(forms)], unit
            self._passed_over += 1

    async def _write_lease(self, limit_a: float, lasts_s: int) -> None:
        transaction = self._connector.transaction
        for form, unit in self._candidates():
            payload = self.profiles.payload(
                form,
                unit,
                limit_a,
                utc_s=self._caller.utc(),
                lasts_s=lasts_s,
                then_a=self.base_a or 0.0,
                transaction=transaction.id if transaction else None,
            )
            if await self._set(payload):
                if self._leased_form and self.profiles.id_of(self._leased_form) != self.profiles.id_of(form):
                    await self._end_lease()
                self.units = (unit,)
                self._leased_form = form
                self._may_hold_lease = True
                return
            if (
                self._connector.transaction is not transaction
            ):  # the car has left, and the form is not at fault
                return
        raise RequestRefused("it rejects every known form of charging profile")

    async def _end_lease(self) -> None:
        form = self._leased_form
        if not (form and form.replaces_base):
            await self._clear({"id": self.profiles.id_of(LEASE_FORMS[0])})
        elif self.base_form and self.base_a is not None:
            await self._set(
                self.profiles.payload(self.base_form, self.units[0], self.base_a, utc_s=self._caller.utc())
            )
        self._leased_form = None
        self._may_hold_lease = False

    async def release(self) -> None:
        """Clears both profiles. Raises `RequestRefused` if it takes no such request."""
        for form in (LEASE_FORMS[0], BASE_FORMS[0]):
            if not await self._caller.write("ClearChargingProfile", {"id": self.profiles.id_of(form)}):
                raise RequestRefused("it does not clear its profiles")

    async def _set(self, payload: Payload) -> bool:
        return await self._caller.write("SetChargingProfile", payload) == "Accepted"

    async def _clear(self, criteria: Payload) -> None:
        await self._caller.write("ClearChargingProfile", criteria)
