"""The thresholds on which the default method decides, each with its reason.

They are no settings: users have nothing to tune. `benchmarks/field.py --set` tries other values.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    # What is rejected

    #: In standard deviations: on a frame without hits, noise should give an empty mask.
    clean_threshold: float = 5.0
    #: The standard deviations by which a pixel must be sharper than the optics allow.
    too_sharp: float = 3.0
    #: The same before a fit, when the light under a pixel is less well known. inf is off.
    spike: float = 7.0
    #: With this share of hits among the bright objects, the halo test is halfway to its strictest.
    many_hits: float = 0.1
    #: A diffraction ring has no halo, and is at most this bright beside its star. 0 is off.
    airy_ring: float = 0.06
    #: In squares of a FWHM: an object this large in one frame has spoilt the sources near it.
    passing_area: float = 4

    # Which sources are found

    #: The flux over its error that a point needs. Noise gives one such peak in 700² pixels.
    significant: float = 4.6
    #: A mottled scene adds to that noise, and raises the need by up to this factor. 1 is off.
    most_mottled: float = 1.4
    #: In pixels: a given position moves to a peak this near, since clicks miss. 0 is off.
    capture: float = 2.0
    #: The signal-to-noise ratio from which a misfit is the PSF's and not the noise's.
    shows_psf_error: float = 40
    #: In pixels: under a PSF of this FWHM no source is as sharp as one pixel.
    well_sampled: float = 2.2
    #: No PSF is known better than this share of a source.
    least_misfit: float = 0.01
    #: A source's error does no harm below this share of the scene under it. 0 is off.
    harmless_error: float = 0.2
    #: Times its shape squared, the share of a source that may show again on its rim. 0 is off.
    rim_share: float = 0.5
    #: The signal-to-noise ratio of a listed source that is no point. Its size is free too.
    clear_source: float = 6.5
    #: With a greater misfit, a peak is only the brightest part of some structure.
    structure_misfit: float = 1.0
    #: Its length over its width; a longer one is a piece of a filament.
    longest_source: float = 2.0

    # Which of them are points

    #: In variance on an axis, or an eighth in width: real stars differ by that much.
    broader_than_peers: float = 0.27
    #: A source whose flux depends this much on the background is the core of something larger.
    pedestal: float = 0.15
    #: A source that is less elongated is not tried as a pair. inf is off.
    least_pair: float = 0.12
    #: No PSF's width is known better than 3%, so a smaller shape is not the source's own.
    least_size: float = 0.06
    #: The standard deviations by which a shape must fail.
    shape_evidence: float = 2.5
    #: The same among structure, where a knot is the likelier thing.
    shape_evidence_if_uneven: float = 0.7

    # The catalogue

    #: A misfit of the PSF changes a fitted flux by about this share of it.
    flux_per_misfit: float = 0.5
    #: An undersampled PSF is known no better than this between its pixels. 0 is off.
    aliased_misfit: float = 0.06
    #: The misfit that is flagged.
    poor_fit: float = 0.1
    #: A given source with a lower flux over its error is flagged as absent.
    present: float = 3.0
    #: A source with this much shape is no point under any usual error of the PSF.
    sized: float = 0.25

    # Smoothing

    #: Low enough that real detail leaves no residual to be taken for a hit.
    pilot_lam: float = 0.04
    #: In electrons: a stack's usual λ falls as its voxels rise above this.
    bright_voxel: float = 250
    #: It falls by at most this factor. 1 is off.
    most_easing: float = 16
    #: A rough fit that gains this much log-likelihood a pixel has yet to reach the bright parts.
    still_falling: float = 0.3
    #: κ in the GCV score, which cannot see that the model is off. 0 is off.
    lam_preference: float = 0.1
    #: As a share of the PSF's FWHM: more would give back most of what was gained.
    most_smoothing: float = 0.5
    #: The prior fills in what the noise hides, down to this share of the noise's power.
    noise_share: float = 0.01


METHOD = Parameters()
