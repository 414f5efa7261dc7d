"""Run in QGIS's Python: do what the desktop does, and print what came of it as JSON.

The arguments are a function below and its own arguments, as a JSON list.
"""

import json
import sys
from pathlib import Path
from unittest import mock

from qgis import core, utils

application = core.QgsApplication([], True)
application.initQgis()
sys.path.append(str(Path(application.pkgDataPath(), "python", "plugins")))

from processing.core.Processing import Processing  # noqa: E402
from processing.core.ProcessingConfig import ProcessingConfig  # noqa: E402
from processing.gui.AlgorithmDialog import AlgorithmDialog  # noqa: E402
from processing.gui.Postprocessing import handleAlgorithmResults  # noqa: E402
from qgis.PyQt.QtCore import QEventLoop  # noqa: E402

Processing.initialize()
registry = application.processingRegistry()


def install(archive, plugins, program):
    """By the plugin manager's Install from ZIP."""
    core.QgsSettings().setValue("Processing/Configuration/GEOFUSE_PATH", program)
    sys.path.append(plugins)
    utils.plugin_paths.append(plugins)
    utils.HOME_PLUGIN_PATH = plugins
    # These are the desktop's own: its main window, and the plugin manager's settings.
    with mock.patch.object(utils, "iface"), mock.patch.object(core, "QgsSettingsTree"):
        from pyplugin_installer import installer

    installer.repositories.checkingOnStart = lambda: False  # or it asks the network for updates
    installer.QgsPluginInstaller().installFromZipFile(archive)
    assert utils.isPluginLoaded("geofuse_provider")


def verdicts(versions):
    """Return what the plugin manager would have against the plugin in each pair of QGIS and Qt versions."""
    from pyplugin_installer import installer_data as data

    def verdict(qgis, qt):
        with mock.patch.multiple(data, create=True, pyQgisVersion=lambda: qgis, QT_VERSION_STR=qt):
            folder = str(Path(utils.HOME_PLUGIN_PATH, "geofuse_provider"))
            return data.plugins.getInstalledPlugin("geofuse_provider", folder, False)["error"]

    return [verdict(*pair) for pair in versions]


def described(layer):
    provider, bands = layer.dataProvider(), range(1, layer.bandCount() + 1)
    extent, renderer = layer.extent(), layer.renderer()
    stretch = renderer.redContrastEnhancement() if layer.bandCount() > 2 else renderer.contrastEnhancement()
    none = core.QgsContrastEnhancement.ContrastEnhancementAlgorithm.NoEnhancement
    is_stretched = stretch is not None and stretch.contrastEnhancementAlgorithm() != none
    return {
        "source": layer.source(),
        "crs": layer.crs().authid(),
        "bounds": [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()],
        "nodata": [provider.sourceNoDataValue(band) for band in bands],
        "names": [layer.bandName(band) for band in bands],
        "shown": renderer.usesBands(),
        "stretch": [stretch.minimumValue(), stretch.maximumValue()] if is_stretched else None,
    }


def run_dialog(name, values, cancel_from=None):
    """Fill in the dialog, run what it hands over in a thread, and load the layers."""
    project, feedback = core.QgsProject.instance(), core.QgsProcessingFeedback()
    dialog = AlgorithmDialog(registry.createAlgorithmById(name))
    dialog.setParameters(values)
    values, context = dialog.createProcessingParameters(), dialog.processingContext()
    assert values, dialog.messageBar().currentItem().text()
    opened = set(project.mapLayers())
    algorithm, loop, report = registry.algorithmById(name), QEventLoop(), {"progress": []}
    task = core.QgsProcessingAlgRunnerTask(algorithm, values, context, feedback)

    def progressed(percent):
        report["progress"].append(percent)
        if cancel_from is not None and percent >= cancel_from:
            feedback.cancel()

    def finished(succeeded, results):
        report.update(succeeded=succeeded, results=results)
        loop.quit()

    feedback.progressChanged.connect(progressed)
    task.executed.connect(finished)
    application.taskManager().addTask(task)
    loop.exec()
    if report["succeeded"]:
        handleAlgorithmResults(algorithm, context)
    layers = [described(layer) for key, layer in project.mapLayers().items() if key not in opened]
    return report | {"log": feedback.textLog(), "layers": layers}


def run_in_project(name, values, raster, polygons=None, selected=()):
    """The project is in degrees, and has a layer that no field should take by itself."""
    project = core.QgsProject.instance()
    project.setCrs(core.QgsCoordinateReferenceSystem("EPSG:4326"))
    project.addMapLayer(core.QgsRasterLayer(raster))
    if polygons:
        layer = project.addMapLayer(core.QgsVectorLayer(polygons))
        layer.selectByIds(selected)
        values["CLIP"] = core.QgsProcessingFeatureSourceDefinition(layer.id(), True)
    return run_dialog(name, values)


def open_layer(path):
    layer = core.QgsRasterLayer(path)
    return described(layer)


def change_setting(program):
    def methods():
        return registry.algorithmById("geofuse:pansharpen").parameterDefinition("METHOD").toVariantMap().get("options")

    before = methods()
    ProcessingConfig.setSettingValue("GEOFUSE_PATH", program)
    registry.providerById("geofuse").refreshAlgorithms()
    after = methods()
    utils.unloadPlugin("geofuse_provider")
    return {"before": before, "after": after, "unloaded": registry.providerById("geofuse") is None}


archive, plugins, program, function, arguments = sys.argv[1:]
install(archive, plugins, program)
print(json.dumps(globals()[function](*json.loads(arguments))), flush=True)
application.exitQgis()
