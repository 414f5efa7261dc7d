"""The methods that come with geofuse. The first of each job is its default."""

from dataclasses import replace
from functools import partial

from geofuse.methods.method import Method
from geofuse.methods.parameters import Parameter, choice, flag, measured, number, three_bands, wavelet, weights

# The user asks for other levels than the MS's, or for a model whose point is to keep hue and saturation exactly.
_PLAIN = ("match", "none"), ("clahe", "rayleigh"), ("clahe", "uniform"), ("model", "triangle"), ("model", "hexcone")


def _method(job: str, name: str, function: str, summary: str, source: str, **parameters: Parameter) -> Method:
    plain = [{key: value} for key, value in _PLAIN if key in parameters]
    return Method(job, name, f"geofuse.methods.{function}", summary, source, parameters, plain)


def _fusion(name: str, function: str, summary: str, source: str, **parameters: Parameter) -> Method:
    method = _method("pansharpen", name, f"pansharpen.{function}", summary, source, **parameters)
    return replace(method, works_on_a_copy=function.startswith(("hybrids:", "wiener:", "pocs:")))


_restore, _superres = partial(_method, "restore"), partial(_method, "superres")
# A principal component may owe the pan so little that whole areas would lie flat on the usual floor.
_low_floor = partial(replace, floor=0.2)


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

_PAPA = "Papa (2005)"
_ITERATIONS = measured(0, 2000, "How many steps; by default, as many as the measured noise allows")
_STEP = number(1.0, 0.01, 1.99, "The length of each step")
_MAX_GAIN = number(50.0, 1, 100, "A cap on the filters' gain")
_TIKHONOV = {
    "alpha": measured(0.0, 1000, "The weight of smoothness; by default, from the measured noise"),
    "solver": choice("cg steepest fixed", "Conjugate gradients, steepest descent with the optimal step, or even steps"),
    "iterations": measured(0, 2000, "How many steps; by default, enough to converge"),
}
_ADAPTIVE = {"mu": measured(0.0, 1e18, "How fast local variance eases the smoothness, per squared DN"), **_TIKHONOV}
_LMS = {
    "step": measured(0.0, 32, "The step mu; by default, the one with the least expected error"),
    "iterations": number(2, 1, 100, "Steps for each frame"),
}

METHODS = (
    _fusion(
        "calibrated",
        "calibrated:fit",
        "The pan's detail by a local gain, under the measured shift and blur",
        "extends Aiazzi et al. (2006)",
    ),
    replace(
        _fusion("interpolate", "interpolate:fit", "The aligned MS, upsampled; a baseline", "Keys (1981)"), plain=[{}]
    ),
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
    _low_floor(
        _fusion("pca", "substitution:pca", "The pan replaces the first component of all bands", _FERMINO, **_RADIOMETRY)
    ),
    _fusion("ihs-wt", "hybrids:ihs_wt", "The intensity gets the pan's wavelet detail", _FERMINO, **_HYBRID, **_IHS),
    _fusion("yuv-wt", "hybrids:yuv_wt", "The luma gets the pan's wavelet detail", _FERMINO, **_HYBRID, **_YUV),
    _low_floor(
        _fusion("pca-wt", "hybrids:pca_wt", "The first component gets that detail", _FERMINO, **_HYBRID, **_RADIOMETRY)
    ),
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
        noise=number(0.0, 0, 1e18, "How far from the MS the degraded result may stay, in DN"),
    ),
    _restore(
        "pocs",
        "restore.pocs:fit",
        "Projections onto convex sets, from an adaptive Wiener prototype",
        _PAPA,
        rounds=measured(0, 10, "Rounds of edge-preserving smoothing; by default 2 under a given blur or noise, else 0"),
        max_gain=_MAX_GAIN,
    ),
    _restore(
        "rap",
        "restore.rap:fit",
        "Projections onto each pixel's hyperplane in turn",
        _PAPA,
        relaxation=number(0.13, 0.001, 1, "The share of each projection that is taken"),
        iterations=_ITERATIONS,
    ),
    _restore(
        "sirt",
        "inverse.landweber:sirt",
        "Projections onto all the hyperplanes at once",
        _PAPA,
        step=_STEP,
        iterations=_ITERATIONS,
    ),
    _restore(
        "modified-inverse",
        "restore.linear:modified_inverse",
        "The inverse filter, faded out where the blur passes little",
        "Fonseca et al. (1993)",
        cutoff=number(0.5, 0.01, 0.99, "The blur's gain at which the fading starts"),
    ),
    _restore(
        "pocs-prototype",
        "restore.prototype:fit",
        "Projections onto a ball about another method's result, and into range",
        _PAPA,
        prototype=choice("sirt rap modified-inverse", "The method that gives the ball's centre"),
        projections=choice("sequential parallel", "One set after the other, or the mean of both"),
        confidence=number(1.0, 0, 1000, "The ball's squared radius, over the noise in the prototype"),
    ),
    _restore(
        "van-cittert",
        "inverse.landweber:van_cittert",
        "The residual, added back again and again",
        "van Cittert (1931)",
        step=_STEP,
        iterations=_ITERATIONS,
        reblur=flag(False, "Blur the residual first; it is anyway, if the PSF would make it diverge"),
    ),
    _restore(
        "tikhonov", "inverse.tikhonov:fit", "Least squares with a penalty on curvature", "Miller (1970)", **_TIKHONOV
    ),
    _restore(
        "adaptive",
        "inverse.tikhonov:adaptive",
        "tikhonov, with less smoothing where the local variance is high",
        "Katsaggelos et al. (1991)",
        **_ADAPTIVE,
    ),
    _restore(
        "richardson-lucy",
        "inverse.lucy:fit",
        "Multiplicative steps that keep the light positive and its sum unchanged",
        "Richardson (1972); Lucy (1974); Dey et al. (2006)",
        tv=number(0.0, 0, 0.05, "The weight of total variation; try 0.001"),
        iterations=_ITERATIONS,
    ),
    _restore(
        "wiener",
        "restore.linear:wiener",
        "The best filter for the measured spectrum",
        "Wiener (1949)",
        max_gain=_MAX_GAIN,
    ),
    _superres(
        "robust",
        "superres.robust:fit",
        "Least squares with edge-preserving smoothness, all set from the frames",
        "after Charbonnier et al. (1997); MacKay (1992)",
        smoothness=number(1.0, 0.01, 1000, "A factor on the measured weight of smoothness"),
        rounds=number(2, 0, 6, "Rounds in which the smoothness gives way at edges"),
    ),
    _superres(
        "shift-add",
        "superres.back_projection:shift_add",
        "The mean of the samples around each pixel; it undoes no blur",
        "Elad and Hel-Or (2001)",
    ),
    _superres(
        "pocs",
        "superres.pocs:fit",
        "Projections onto each observed pixel's slab, in eight variants",
        "Antunes (2016)",
        variant=number(1, 1, 8, "1 sequential, 2 parallel, 4 with replication; the others add Richardson-Lucy steps"),
        eta=number(1.0, 0, 100, "The slabs' half width, in noise sigmas"),
        tv=number(5e-4, 0, 0.05, "The weight of total variation, in variants 5 to 8"),
        relaxation=measured(0.0, 1, "The share of each projection that is taken; by default, less in noise"),
        iterations=number(10, 1, 200, "Rounds over all frames"),
    ),
    _superres(
        "ibp",
        "superres.back_projection:ibp",
        "Iterative back-projection",
        "Irani and Peleg (1991)",
        width=number(0.8, 0.5, 2, "The back-projection kernel's width, over the PSF's"),
        iterations=_ITERATIONS,
    ),
    _superres(
        "van-cittert",
        "inverse.landweber:van_cittert",
        "The residuals, spread back through the adjoint",
        "van Cittert (1931)",
        step=_STEP,
        iterations=_ITERATIONS,
    ),
    _superres(
        "tikhonov", "inverse.tikhonov:fit", "Least squares with a penalty on curvature", "Miller (1970)", **_TIKHONOV
    ),
    _superres(
        "adaptive",
        "inverse.tikhonov:adaptive",
        "tikhonov, with less smoothing where the local variance is high",
        "Katsaggelos et al. (1991)",
        **_ADAPTIVE,
    ),
    replace(
        _superres(
            "wiener",
            "superres.wiener:fit",
            "A Markov prior that follows the ground's roughness, under B-spline motion",
            "after Zaniboni and Mascarenhas (1998)",
            classes=number(5, 1, 16, "Classes of roughness"),
        ),
        motion="bspline",
    ),
    _superres(
        "zomet",
        "superres.back_projection:zomet",
        "The median of the frames' back-projected residuals",
        "Zomet et al. (2001)",
        iterations=_ITERATIONS,
    ),
    _superres(
        "farsiu",
        "superres.farsiu:fit",
        "An L1 data term with bilateral total variation",
        "Farsiu et al. (2004)",
        weight=measured(0.0, 100, "The weight of the variation; by default, from the measured noise"),
        iterations=number(60, 1, 500, "How many steps"),
    ),
    _superres(
        "papoulis-gerchberg",
        "superres.back_projection:papoulis_gerchberg",
        "In turn, the known samples and a low-pass; it undoes no blur",
        "Papoulis (1975); Gerchberg (1974)",
        cutoff=number(1.5, 1, 4, "The low-pass's edge, over a frame's Nyquist frequency"),
        iterations=number(10, 1, 200, "Rounds"),
    ),
    replace(
        _superres(
            "markov",
            "superres.markov:fit",
            "Bayesian interpolation from 3 x 3 pixels; one frame is enough",
            "Mascarenhas et al. (1996)",
            rho=number(0.95, 0.5, 0.999, "The correlation between neighbouring fine pixels"),
        ),
        needs_frames=False,
    ),
    replace(
        _superres(
            "lms",
            "superres.lms:fit",
            "Recursive: a few steps toward each frame in turn",
            "Elad and Feuer (1999)",
            **_LMS,
        ),
        recursive=True,
    ),
    replace(
        _superres(
            "r-lms",
            "superres.lms:fit",
            "lms, with a smoothing term",
            "Elad and Feuer (1999); Costa and Bermudez (2007)",
            **_LMS,
            smoothing=number(0.02, 0, 0.04, "The step times the weight of the Laplacian penalty"),
        ),
        recursive=True,
    ),
)

_SMOOTHNESS = number(1.0, 0.01, 1000, "How stiff the field is")

# The kinds of motion that `register` and `superres` measure. Those with a function add a field to the global motion.
MODELS = (
    Method("register", "shift", "", "One shift, to a fraction of a pixel", "after Keren et al. (1988)"),
    Method("register", "rigid", "", "A shift and a rotation", "Keren et al. (1988)"),
    Method(
        "register",
        "flow",
        "geofuse.estimation.flow:flow",
        "A shift at each place",
        "Horn and Schunck (1981); Lucas and Kanade (1981)",
        {"algorithm": choice("horn-schunck lucas-kanade", "How places are joined"), "smoothness": _SMOOTHNESS},
    ),
    Method(
        "register",
        "bspline",
        "geofuse.estimation.flow:bspline",
        "A smooth deformation",
        "Rueckert et al. (1999)",
        {"spacing": number(16, 8, 256, "Pixels between the control points"), "smoothness": _SMOOTHNESS},
    ),
    Method(
        "register", "auto", "", "A shift, or an affine motion if that is clearly needed", "after Keren et al. (1988)"
    ),
    Method("register", "none", "", "The georeferencing alone", ""),
)
