"""The methods that come with geofuse. The first of each job is its default."""

from geofuse.methods.method import Method
from geofuse.methods.parameters import Parameter, choice, flag, number, three_bands, wavelet, weights


def _fusion(name: str, function: str, summary: str, source: str, **parameters: Parameter) -> Method:
    return Method("pansharpen", name, f"geofuse.methods.pansharpen.{function}", summary, source, parameters)


_FERMINO = "Fermino (2013)"
_MATCH = choice("moments histogram none", "How the pan is brought to the intensity's values")
_RADIOMETRY = {
    "match": _MATCH,
    "clahe": choice("none rayleigh uniform", "Equalise the pan first, in 8 x 8 regions, to this histogram"),
    "specify": flag(False, "Give each output band the histogram of the MS band"),
}
_YUV = {
    "rgb": three_bands("Red, green and blue, if not tagged; else the first three. Other bands get the same detail"),
    **_RADIOMETRY,
}
_IHS = {
    "model": choice("linear triangle hexcone", "The intensity: the mean, added or scaled, or the brightest band"),
    "rgb": three_bands("Red, green and blue, if not tagged; else all bands count. Other bands get the same detail"),
    **_RADIOMETRY,
}
_WAVELET = {"wavelet": wavelet("bior4.4", "The wavelet")}
_HYBRID = {**_WAVELET, "decimated": flag(True, "The decimated transform, or else the stationary one")}

METHODS = (
    _fusion(
        "calibrated",
        "calibrated:fit",
        "The pan's detail by a local gain, under the measured shift and blur",
        "extends Aiazzi et al. (2006)",
    ),
    _fusion("interpolate", "interpolate:fit", "The aligned MS, enlarged; a baseline", "Keys (1981)"),
    _fusion(
        "brovey",
        "substitution:brovey",
        "Every band times the pan over their weighted sum",
        "Gillespie et al. (1987)",
        weights=weights("The weights of that sum; equal by default"),
        match=_MATCH,
    ),
    _fusion("ihs", "substitution:ihs", "The pan replaces the intensity", _FERMINO, **_IHS),
    _fusion("yuv", "substitution:yuv", "The pan replaces the luma", _FERMINO, **_YUV),
    _fusion("pca", "substitution:pca", "The pan replaces the first component of all bands", _FERMINO, **_RADIOMETRY),
    _fusion("ihs-wt", "hybrids:ihs_wt", "The intensity gets the pan's wavelet detail", _FERMINO, **_HYBRID, **_IHS),
    _fusion("yuv-wt", "hybrids:yuv_wt", "The luma gets the pan's wavelet detail", _FERMINO, **_HYBRID, **_YUV),
    _fusion("pca-wt", "hybrids:pca_wt", "The first component gets that detail", _FERMINO, **_HYBRID, **_RADIOMETRY),
    _fusion("r-ihs-wt", "hybrids:r_ihs_wt", "IHS, reiterated at each wavelet level", _FERMINO, **_WAVELET, **_IHS),
    _fusion("r-yuv-wt", "hybrids:r_yuv_wt", "YUV, reiterated at each wavelet level", _FERMINO, **_WAVELET, **_YUV),
    _fusion("gsa", "substitution:gsa", "Gram-Schmidt, on an intensity regressed on the pan", "Aiazzi et al. (2007)"),
    _fusion("awlp", "hybrids:awlp", "The pan's à trous detail, in proportion to each band", "Otazu et al. (2005)"),
    _fusion(
        "mtf-glp", "glp:fit", "What the MS's blur takes from the pan, by a regression gain", "Aiazzi et al. (2006)"
    ),
    _fusion("mtf-glp-hpm", "glp:fit_modulation", "The same detail, by high-pass modulation", "Aiazzi et al. (2006)"),
    _fusion(
        "wiener",
        "wiener:fit",
        "The bands that fit the MS and the pan best, under a prior",
        "after Mascarenhas et al. (1996)",
        prior=choice("markov laplacian", "Correlated pixels and bands, or mere smoothness"),
        gamma=number(0.15, 0, 1, "The weight of the pan against the MS"),
        alpha=number(0.05, 0, 1, "The weight of the prior"),
        rho=number(0.89, 0, 0.999, "The Markov prior's correlation between neighbours"),
        iterations=number(6, 0, 50, "Steps toward the solution"),
    ),
    _fusion(
        "pocs",
        "pocs:fit",
        "mtf-glp, projected to sum to the pan, degrade to the MS and lie in range",
        "after Papa (2005)",
        rounds=number(3, 0, 20, "Rounds of the three projections"),
        noise=number(0.0, 0, 1e18, "How far from the MS the degraded result may stay, in counts"),
    ),
    Method(
        "restore",
        "pocs",
        "geofuse.methods.restore.pocs:fit",
        "Projections onto convex sets, from an adaptive Wiener prototype",
        "Papa (2005)",
        {
            "rounds": number(2, 0, 10, "Rounds toward smoothness and back toward the data"),
            "max_gain": number(50.0, 1, 100, "A cap on the filters' gain"),
        },
    ),
)
