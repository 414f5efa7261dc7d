"""geofuse in QGIS's Processing toolbox. It runs in QGIS's own Python, which may be as old as 3.9."""


def classFactory(_interface: object) -> object:
    from .provider import Plugin  # here, so that the modules without QGIS can be imported anywhere

    return Plugin()
