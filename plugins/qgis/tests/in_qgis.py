"""Run in QGIS's Python: do what the desktop does, and print what came of it as JSON.

The arguments are a function below and its own arguments, as a JSON list.
"""

import json
import sys
from pathlib import Path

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


def start(plugins, program):
    core.QgsSettings().setValue("Processing/Configuration/GEOFUSE_PATH", program)
    sys.path.append(plugins)
    utils.plugin_paths.append(plugins)
    utils.updateAvailablePlugins()
    assert utils.loadPlugin("geofuse_provider") and utils.startPlugin("geofuse_provider")


def described(layer):
    provider, bands = layer.dataProvider(), range(1, layer.bandCount() + 1)
    extent, renderer = layer.extent(), layer.renderer()
    stretch = renderer.redContrastEnhancement() if layer.bandCount() > 2 else renderer.contrastEnhancement()
    return {
        "source": layer.source(),
        "crs": layer.crs().authid(),
        "bounds": [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()],
        "nodata": [provider.sourceNoDataValue(band) for band in bands],
        "names": [layer.bandName(band) for band in bands],
        "shown": renderer.usesBands(),
        "stretch": [stretch.minimumValue(), stretch.maximumValue()],
    }


def run_task(name, values, cancel_from=None):
    """As the dialog runs it: in a thread, and then its layers are loaded."""
    project, context, feedback = core.QgsProject.instance(), core.QgsProcessingContext(), core.QgsProcessingFeedback()
    context.setProject(project)
    values["OUTPUT"] = core.QgsProcessingOutputLayerDefinition(values["OUTPUT"], project)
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
    return report | {"log": feedback.textLog(), "layers": list(map(described, project.mapLayers().values()))}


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


def dialog_defaults(name, path):
    """Return what the algorithm's dialog hands over if nothing is touched, in a project with one layer."""
    core.QgsProject.instance().addMapLayer(core.QgsRasterLayer(path))
    dialog = AlgorithmDialog(registry.createAlgorithmById(name))
    values = {key: wrapper.parameterValue() for key, wrapper in dialog.mainWidget().wrappers.items()}
    return {key: None if value == core.NULL else value for key, value in values.items() if key != "OUTPUT"}


plugins, program, function, arguments = sys.argv[1:]
start(plugins, program)
print(json.dumps(globals()[function](*json.loads(arguments))), flush=True)
