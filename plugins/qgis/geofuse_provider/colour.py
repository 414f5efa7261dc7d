"""Showing a result in true colour. QGIS alone takes bands 1 to 3 for red, green and blue."""

from __future__ import annotations

from typing import Any

from qgis import core

_COLOURS = "RedBand", "GreenBand", "BlueBand"
# QGIS keeps only the C++ half of a post-processor alive.
_waiting: list[TrueColour] = []


def show_when_loaded(path: str | None, context: Any) -> None:
    if path and context.willLoadLayerOnCompletion(path):
        _waiting.append(TrueColour())
        context.layerToLoadOnCompletionDetails(path).setPostProcessor(_waiting[-1])


class TrueColour(core.QgsProcessingLayerPostProcessorInterface):
    def postProcessLayer(self, layer: Any, _context: Any, _feedback: Any) -> None:
        _waiting.remove(self)
        provider = layer.dataProvider()
        tags = [provider.colorInterpretation(band) for band in range(1, layer.bandCount() + 1)]
        wanted = [getattr(core.Qgis.RasterColorInterpretation, name) for name in _COLOURS]
        if all(tag in tags for tag in wanted):
            layer.setRenderer(core.QgsMultiBandColorRenderer(provider, *(tags.index(tag) + 1 for tag in wanted)))
        layer.setContrastEnhancement(
            core.QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum,
            core.QgsRasterMinMaxOrigin.Limits.CumulativeCut,
        )
        layer.triggerRepaint()
