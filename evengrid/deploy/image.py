"""A build context for the container image, made from the evengrid that is installed here."""

import importlib
import json
from importlib import metadata
from pathlib import Path

from evengrid.deploy.services import PYTHON_IMAGE, USER_ID

PACKAGES = (
    "evengrid",
    "evengrid_agents",
    "evengrid_broker",
    "evengrid_gateway",
    "evengrid_grid",
    "evengrid_importers",
    "evengrid_plant",
)
_FROM_CHECKOUT = """\
COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY agents /src/agents
COPY broker /src/broker
COPY gateway /src/gateway
COPY grid /src/grid
COPY importers /src/importers
COPY plant /src/plant
COPY evengrid /src/evengrid
RUN pip install --no-cache-dir -c /src/constraints.txt /src && rm -r /src"""
_FROM_BUNDLE = """\
COPY image /src
RUN pip install --no-cache-dir --only-binary :all: /src && rm -r /src"""


def dockerfile_text(*, in_checkout: bool) -> str:
    return f"""\
FROM {PYTHON_IMAGE}
{_FROM_CHECKOUT if in_checkout else _FROM_BUNDLE}
# This base image ships no bytecode, and without it every agent would compile the standard library.
RUN evengrid agent --help >/dev/null && evengrid plant --help >/dev/null
# A new volume takes the owner of the folder that it is first mounted on, so `provision` needs no root.
ARG FOLDERS=""
RUN for name in $FOLDERS; do install -d -o {USER_ID} -g {USER_ID} "/provision/$name"; done
ENV OPENBLAS_NUM_THREADS=1
USER {USER_ID}:{USER_ID}
ENTRYPOINT ["evengrid"]
"""


def image_files() -> dict[str, bytes]:
    """The files of the image's build context, by their path within the bundle."""
    needs = [need for need in metadata.requires("evengrid") or [] if "extra ==" not in need]
    project = f"""\
[build-system]
requires = ["setuptools>=77"]
build-backend = "setuptools.build_meta"

[project]
name = "evengrid"
version = "{metadata.version("evengrid")}"
dependencies = {json.dumps(needs)}
scripts = {{ evengrid = "evengrid.cli.main:main" }}

[tool.setuptools]
packages.find = {{ include = ["evengrid*"] }}
package-data = {{ "*" = ["*"] }}
"""
    files = {
        "Dockerfile": dockerfile_text(in_checkout=False).encode(),
        ".dockerignore": b"*\n!image\n",
        "image/pyproject.toml": project.encode(),
    }
    for package in PACKAGES:
        root = Path(importlib.import_module(package).__path__[0])
        for path in sorted(root.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                files[f"image/{package}/{path.relative_to(root).as_posix()}"] = path.read_bytes()
    return files
