from tests.importers.conftest import _feeder, cigre_mv, net  # noqa: F401
