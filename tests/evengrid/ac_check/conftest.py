from tests.grid.importing.conftest import _feeder, cigre_mv, net  # noqa: F401
