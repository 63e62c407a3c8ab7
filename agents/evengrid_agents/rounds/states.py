"""The states of one solve at one bus, and all the transitions between them.

Orders travel outward and reports inward, sweep after sweep, until the root sends a dispatch outward.
A bus joins in the state "gathering". Only its parent can release it: with the dispatch, or by
withdrawing the order. So a dispatch reaches every bus that is still in touch before any of them takes
part in another solve. The root is its own parent: it rules on its own answer, and withdraws when upset.

| state      | the bus                                                                             |
| gathering  | waits for its children's reports on the present order                               |
| answered   | has reported, and waits for the next order or the dispatch                          |
| retracted  | asks for a redo, but its report may have been counted, so it still takes a dispatch |
| broken     | asks for a redo, and will report nothing more                                       |
| dispatched | has its set-point                                                                   |
| abandoned  | was released without one                                                            |

| event      | happens when                                                                        |
| answer     | every child has reported on the present order                                       |
| order      | the parent orders the very next sweep                                               |
| dispatch   | the parent sends this solve's dispatch                                              |
| upset      | the bus's place has changed, a child asks for a redo, or the bus has missed a sweep |
| withdrawal | the parent no longer orders this solve, or is out of touch                          |
"""

from typing import Literal

State = Literal["gathering", "answered", "retracted", "broken", "dispatched", "abandoned"]
Event = Literal["answer", "order", "dispatch", "upset", "withdrawal"]

TRANSITIONS: dict[State, dict[Event, State]] = {
    "gathering": {
        "answer": "answered",
        "upset": "broken",
        "withdrawal": "abandoned",
    },
    "answered": {
        "order": "gathering",
        "dispatch": "dispatched",
        "upset": "retracted",
        "withdrawal": "abandoned",
    },
    "retracted": {
        "order": "broken",
        "dispatch": "dispatched",
        "upset": "retracted",
        "withdrawal": "abandoned",
    },
    "broken": {
        "upset": "broken",
        "withdrawal": "abandoned",
    },
    "dispatched": {},
    "abandoned": {},
}

ENDED: frozenset[State] = frozenset(state for state, ways_out in TRANSITIONS.items() if not ways_out)
"""The bus is free to join another solve."""
FAILED: frozenset[State] = frozenset(("retracted", "broken", "abandoned"))
"""The bus asks for another solve."""
