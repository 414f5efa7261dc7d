"""Run by make.py inside QGIS: install the plugin, open the Pansharpen dialog beside a result, and save the screen."""

import os
import sys
import traceback

import processing
import pyplugin_installer
from qgis.core import QgsPointXY, QgsProject
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QApplication, QDockWidget, QToolBar
from qgis.utils import iface

kept = []  # or Python frees the dialog


def arrange():
    pyplugin_installer.instance().installFromZipFile("plugin.zip")
    window = iface.mainWindow()
    window.setGeometry(0, 0, 1440, 800)
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() == "Layers")
    for bar in window.findChildren(QToolBar):
        if bar.parent() is window:
            bar.setVisible(bar.objectName() in ("mFileToolBar", "mMapNavToolBar", "mAttributesToolBar"))
    pan, ms, _ = (iface.addRasterLayer(f"{name}.tif", name) for name in ("pan", "ms", "fused"))
    QgsProject.instance().layerTreeRoot().findLayer(pan).setExpanded(False)
    dialog = processing.createAlgorithmDialog("geofuse:pansharpen", {"PAN": pan, "MS": [ms.id()]})
    dialog.setGeometry(660, 62, 780, 706)
    dialog.show()
    kept.append(dialog)
    QTimer.singleShot(2000, lambda: attempt(zoom))


def zoom():
    iface.messageBar().clearWidgets()
    iface.mapCanvas().zoomToFullExtent()
    area = iface.mapCanvas().extent()
    iface.mapCanvas().setCenter(QgsPointXY(area.center().x() + 0.3 * area.width(), area.center().y()))
    iface.mapCanvas().refresh()
    QTimer.singleShot(5000, lambda: attempt(save))


def save():
    QApplication.primaryScreen().grabWindow(0).save(os.environ["PICTURE"], quality=85)
    os._exit(0)  # QGIS would ask whether to save the project


def attempt(step):
    """QGIS would show an error in a dialog that nobody can close."""
    try:
        step()
    except Exception:
        traceback.print_exc(file=sys.__stderr__)
        os._exit(1)


QTimer.singleShot(1000, lambda: attempt(arrange))
