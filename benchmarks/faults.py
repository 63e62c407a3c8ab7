"""Random schedules of faults on random trees. `--seed N` replays one and tells its story."""

from argparse import ArgumentParser
from functools import partial

from benchmarks.common import for_seeds
from benchmarks.fault_schedule import Outcome, Schedule


def trial(law: str, seed: int) -> Outcome:
    return Schedule(seed, law).play()


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--law", choices=("exact", "consensus"))
    args = parser.parse_args()
    if args.seed is not None:
        print(Schedule(args.seed, args.law or "exact", print).play())
        return
    for law in [args.law] if args.law else ["exact", "consensus"]:
        count = args.count if law == "exact" else args.count // 5
        outcomes = for_seeds(partial(trial, law), range(count))
        worse = [amount for outcome in outcomes for amount in outcome.worse_by]
        print(
            f"{law}: {count} schedules, {sum(each.checks for each in outcomes)} settled states under faults"
        )
        print(f"  set-points outside limits: {sum(each.outside_limits for each in outcomes)}")
        print(f"  worse than frozen: {len(worse)} states, by at most {max(worse, default=0):.3g}")
        print(f"  in seeds: {[seed for seed, each in enumerate(outcomes) if each.worse_by][:20]}")
        if law == "exact":
            missed = [seed for seed, each in enumerate(outcomes) if each.gap_after_healing > 1e-4]
            print(f"  over 1e-4 from the optimum after healing: {missed}")


if __name__ == "__main__":
    main()
