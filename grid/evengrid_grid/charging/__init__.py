"""The queue in front of the newton law: which chargers and pausing loads run, and the most that each gets.

"Off, or at least 6 A" is no interval, and a departure is no cost, so the law's problem can hold neither. The
queue settles both by least laxity first. It narrows each such load to a range that is an interval again, and
the law keeps the limits within those.

- Each load makes a claim: a least and a most power on its phases, ranked by its slack (`claims`).
- Inward, a bus joins its own claims with its children's, and cuts them to what its line bears beside other
  demand (`rooms`, `queue`). The root cuts each feeder's for its voltage, and the whole for the supply.
  Where a limit will not let all the energy through in time, the `forecast` shares out what is missed.
- Outward, each bus hands its children their grants, and says who will be short.

Agents, `solve` and studies all use these rules. They load neither numpy nor pydantic.
"""
