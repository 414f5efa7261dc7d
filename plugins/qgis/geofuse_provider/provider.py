"""The plugin, its Processing provider, and the setting for the program's path."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import Qgis, QgsApplication, QgsMessageLog, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from . import program
from .algorithms import ALGORITHMS
from .base import SETTING, find_program

_LISTING_SECONDS = 20  # QGIS waits for it at every start


class Plugin:
    def __init__(self) -> None:
        self._provider: Provider | None = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(self._provider)
            self._provider = None


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "geofuse"

    def name(self) -> str:
        return "geofuse"

    def icon(self) -> QIcon:
        return QIcon(self.svgIconPath())

    def svgIconPath(self) -> str:
        return str(Path(__file__).with_name("icon.svg"))

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """QGIS 4 calls this."""
        return [("GTiff", "tif"), ("GTiff", "tiff")]

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        """QGIS 3 calls this."""
        return [extension for _, extension in self.supportedOutputRasterLayerFormatAndExtensions()]

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        label = "The geofuse program (empty: search the PATH)"
        ProcessingConfig.addSetting(Setting(self.name(), SETTING, label, "", valuetype=Setting.FILE))
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(SETTING)

    def loadAlgorithms(self) -> None:
        """QGIS calls this again when the setting changes. Without the program, the algorithms say how to get it."""
        methods: list[dict[str, Any]] = []
        problem, listing = "", _Listing()
        try:
            methods = program.run(find_program(), program.arguments("methods", [], []), listing)["methods"]
        except program.Cancelled:
            problem = f"geofuse did not list its methods in {_LISTING_SECONDS} s. See {program.SETTING_PLACE}."
        except program.ProgramError as error:
            problem = str(error)
        if problem:
            listing.pushWarning(problem)
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm(methods, problem))


class _Listing:
    """Feedback where no dialog is open."""

    def __init__(self) -> None:
        self._deadline = time.monotonic() + _LISTING_SECONDS

    def isCanceled(self) -> bool:
        return time.monotonic() > self._deadline

    def setProgress(self, percent: float) -> None:
        pass

    def pushWarning(self, text: str) -> None:
        QgsMessageLog.logMessage(text, "geofuse", Qgis.MessageLevel.Warning)
