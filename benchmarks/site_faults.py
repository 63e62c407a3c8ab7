"""Random schedules of faults on random sites under the newton law. `--seed N` tells one's story."""

from argparse import ArgumentParser

from benchmarks.common import for_seeds
from benchmarks.site_fault_schedule import SETTLE_S, Outcome, SiteSchedule


def trial(seed: int) -> Outcome:
    return SiteSchedule(seed).play()


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--count", type=int, default=1000)
    args = parser.parse_args()
    if args.seed is not None:
        print(SiteSchedule(args.seed, print).play())
        return
    outcomes = dict(enumerate(for_seeds(trial, range(args.count))))
    checks = sum(each.checks for each in outcomes.values())
    print(f"{args.count} schedules, with {checks} settled states in which the fallback alone is safe")
    beyond = [seed for seed, each in outcomes.items() if each.outside_limits]
    print(f"set-points beyond a device's limits in seeds: {beyond}")
    blackouts = {seed: each.blackouts for seed, each in outcomes.items() if each.blackouts}
    print(f"blackouts while settling, by seed: {blackouts}")
    unsafe = [f"  seed {seed}: {text}" for seed, each in outcomes.items() for text in each.unsafe]
    print(f"not within limits: {len(unsafe)}", *unsafe, sep="\n")
    slow = {seed: round(each.healing_s) for seed, each in outcomes.items() if each.healing_s > SETTLE_S + 2}
    print(f"seconds to heal, by seed, where it took more than one wait: {slow}")
    missed = [f"  seed {seed}: {each.after_healing}" for seed, each in outcomes.items() if each.after_healing]
    print(f"not at the optimum after healing: {len(missed)}", *missed, sep="\n")


if __name__ == "__main__":
    main()
