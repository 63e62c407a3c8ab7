"""The program that runs OpenDSS, apart from evengrid's own process, since it can crash on a bad script.

It takes the pickled arguments of `network_of` on standard input, and its time limit in seconds as an
argument. It prints the pickled network, or the `GridError`.
"""

import faulthandler
import os
import pickle
import sys
from pathlib import Path

from dss import DSSException

from evengrid_grid.errors import GridError
from evengrid_importers.opendss.branches import FeederBranches
from evengrid_importers.opendss.feeder import DssFeeder
from evengrid_importers.opendss.loads import read_loads
from evengrid_importers.opendss.script import ScriptRunner, cause_of
from evengrid_importers.opendss.shapes import LoadShapes
from evengrid_importers.opendss.units import read_units
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import SourceNetwork


def network_of(path: Path, options: ImportOptions) -> SourceNetwork:
    network = SourceNetwork(ac=options.ac, keeps_phases=options.keeps_phases, joins_cables=True)
    script = ScriptRunner(network, options.encoding)
    script.run(path)
    try:
        feeder = DssFeeder(script, network)
        branches = FeederBranches(feeder)
        branches.refuse_unsupported()
        if not script.solve():
            network.caveat("OpenDSS finds no power flow, so what it regulates may be at any setting")
        branches.assign_voltages()
        shapes = LoadShapes(feeder, options)
        read_loads(feeder, shapes)
        read_units(feeder, shapes)
        branches.read()
    except DSSException as error:
        raise GridError(cause_of(error)) from None
    feeder.remarks.flush()
    return network


def main(limit_s: float) -> None:
    # The parent enforces the time limit. This ends the child even if the parent has been killed.
    faulthandler.dump_traceback_later(2 * limit_s, exit=True)
    # Whatever OpenDSS prints must stay out of the answer.
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as out:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        answer: SourceNetwork | GridError
        try:
            answer = network_of(**pickle.load(sys.stdin.buffer))
        except GridError as error:
            answer = error
        pickle.dump(answer, out)


if __name__ == "__main__":
    main(float(sys.argv[1]))
