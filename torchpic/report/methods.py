"""A run's methods, as a paragraph for a paper."""

from collections import Counter
from collections.abc import Mapping, Sequence

from torchpic import __version__
from torchpic.core import bases
from torchpic.findings import Findings
from torchpic.inference.validation import Validation
from torchpic.messages import Note, counted
from torchpic.report.incidence import cause_name
from torchpic.results.result import PICResult
from torchpic.results.summary import subjects_text
from torchpic.results.text import p_text

_PENALTIES = {"scad": "a SCAD", "mcp": "an MCP", "lasso": "a lasso"}
_GATES = {
    "studentised": "In case the features predict censoring, the largest studentised score also "
    "had to pass its own permutation null, at the same α",
    "score": "Since the features predicted censoring, a selection also had to pass, at the same α, "
    "a null that flips the sign of each subject's score residuals",
}
_MOST_COVARIATES = 12
_TERMS = {
    bases.COLUMN: ("single column", ""),
    bases.GROUP: ("group", ""),
    bases.CURVE: ("curve", " (natural cubic splines with five knots, apart from the line)"),
    bases.INTERACTION: ("pairwise interaction", ""),
    bases.GENE_SET: ("gene set", " (each its mean and up to two principal components)"),
}
# The notes of these codes log steps that a paper must state. Their fields fill the braces.
_STEPS = {
    "censored_at": "Follow-up was censored at time {horizon:g}.",
    "transformed": "We used {what}.",
    "filtered": "{rule} were left out.",
    "pooled_levels": "Levels with {rule} were pooled.",
    "one_hot_coded": "Categories were coded as indicators against a reference level.",
    "imputed": "Missing values were replaced by the training mean.",
}
_VALIDATION_STEPS = {
    "embedded_once": "The network was fixed, and its outputs were computed once for all folds.",
    "standardized": "Measurements were rescaled, within that cohort, to the training means and "
    "standard deviations.",
    "missing_weight": "Features that it did not measure were set to their training means.",
}


def of_hazard(found: Findings, notes: Sequence[str], *, has_associations: bool = False) -> str:
    """Describe what was done, with this run's settings and nothing that it left out."""
    result, sentences = found.result, []
    if found.cause is not None:
        sentences.append(
            f"We modelled the cause-specific hazard of {cause_name(found.cause)}, with the other "
            "causes censored and α shared equally among the causes. Cumulative incidence is Aalen "
            "and Johansen's product of all the causes' hazards."
        )
    sentences += [*_data(result), *_retold(notes, _STEPS), *_selection(result)]
    if found.stand_ins:
        noun = "feature" if result.candidates is None else "single column"
        sentences.append(
            f"For each selected {noun}, its stand-ins are the fewest features that hold 95% of "
            "the evidence for its place, by their Bayes factors given the rest of the model."
        )
    if has_associations:
        sentences.append(
            "Marginal associations are score tests of each feature alone"
            f"{', given the covariates' * bool(result.unpenalized)}, with Benjamini–Hochberg "
            "q-values."
        )
    if result.has_predictor:
        sentences.append(
            "The risk predictor averages Bayesian Cox models on all features by their evidence; "
            "the error control of the selection does not extend to it."
        )
        if result.with_trained_head:
            sentences.append("It was then averaged with the dense head that trained the network.")
    return " ".join([*sentences, *_assessment(found.validations)])


def of_folds(count: int, others: Sequence[Validation] = ()) -> str:
    """Describe a cross-fitting with so many folds, and any assessment of it on other subjects."""
    folds = f"{count} folds" if count > 1 else "a training part and one assessed fold"
    combined = "; the least was multiplied by their number, which is valid under any dependence"
    text = (
        f"Subjects were split into {folds}. For each, a PIC-Cox model (torchpic {__version__}) was "
        "fitted without that fold, including any encoding, imputation and training of a backbone, "
        "and its predictor scored the fold. Harrell's C-index counts the pairs within folds. In "
        f"each fold, a score test of the out-of-fold risk gave a p-value{combined * (count > 1)}."
    )
    mean = ["The folds' models were then averaged."] if others else []
    return " ".join([text, *mean, *_assessment(others)])


def _data(result: PICResult) -> list[str]:
    candidates = counted(len(result.names) - len(result.unpenalized), "candidate feature")
    sentences = [
        f"We analysed {subjects_text(result)} with {counted(result.events, 'event')} and "
        f"{candidates} by PIC-Cox, with torchpic {__version__}."
    ]
    if "subject" in result.design:
        sentences.append(
            "The subject was the independent unit in the null and in every split, and standard "
            "errors are robust, clustered by subject."
        )
    if result.backbone is not None:
        sentences.append("The candidates were the outputs of a neural network.")
    if others := result.backbone_rows:
        whom = counted(others, "row" if result.n_rows > result.n else "subject")
        sentences.append(f"It was trained on a further {whom}, and never saw those analysed.")
    return sentences


def _retold(notes: Sequence[str], wordings: Mapping[str, str]) -> list[str]:
    """Word the notes of some codes for a paper, each step once."""
    steps = (note for note in map(Note.of, notes) if note.code in wordings)
    return [*dict.fromkeys(wordings[note.code].format_map(note.fields) for note in steps)]


def _selection(result: PICResult) -> list[str]:
    options = result.options
    designs = {"strata": "a baseline for each stratum", "weight": "case weights"}
    designs["entry"] = "(entry, time] rows" if "subject" in result.design else "late entry"
    design = [f"{options['ties'].capitalize()}'s rule for ties"]
    design += [designs[name] for name in result.design if name in designs]
    sentences = [
        f"Features were standardised and selected under {_PENALTIES[options['penalty']]} penalty "
        f"on the square root of the Cox partial-likelihood loss, with {_joined(design)}."
    ]
    if covariates := [result.names[at] for at in result.unpenalized]:
        if (more := len(covariates) - _MOST_COVARIATES) > 0:
            covariates[_MOST_COVARIATES:] = [f"{more:,} more"]
        sentences.append(f"The model adjusted for {_joined(covariates)} without a penalty.")
    sentences += _terms(result)
    if result.null is None:
        sentences.append(f"The penalty level λ = {result.lam:.3g} was set by hand.")
    else:
        source = "Bonferroni's bound on"
        draws = ""
        if result.null_draws is not None:
            source = f"the {result.null} null's estimate of"
            draws = f" ({len(result.null_draws):,} draws, seed {options['seed']})"
        sentences.append(
            f"The penalty level, λ = {result.lam:.3g}, was not tuned: it is {source} the level "
            f"at which noise selects anything with probability α = {options['alpha']:g}{draws}."
        )
    if result.gate_p_value is not None:
        sentences.append(
            f"{_GATES[result.gate_null]}; it did{'' if result.selected else ' not'} "
            f"(p = {p_text(result.gate_p_value)})."
        )
    if result.voided_because:
        sentences.append(f"That control does not hold here: {result.voided_because.rstrip('.')}.")
    if options["dip"] and options["penalty"] != "lasso" and result.selected and result.lam > 0:
        sentences.append(
            "The solver also sought a minimum by way of a lower λ, and kept the better of the two."
        )
    if options["refine"]:
        sentences.append("The selection was then refined by a local search.")
    return sentences


def _terms(result: PICResult) -> list[str]:
    if result.candidates is None:
        return []
    counts = Counter(result.candidates.kind_names())
    counts -= Counter(term.kind for term in result.terms if not term.penalized)
    kinds = [counted(counts[k], noun) + how for k, (noun, how) in _TERMS.items() if counts[k]]
    sentences = [f"Selection was among terms, whose columns enter together: {_joined(kinds)}."]
    ways = {"the kinds of term": "kind", "the data types": "block"}
    families = result.candidates.families
    if among := [way for way, key in ways.items() if len({getattr(f, key) for f in families}) > 1]:
        sentences.append(f"The error rate α was shared among {_joined(among)}.")
    return sentences


def _assessment(validations: Sequence[Validation]) -> list[str]:
    sentences = []
    for validation in validations:
        sentences += [_how_validated(validation), *_retold(validation.notes, _VALIDATION_STEPS)]
    if validations:
        gain = ", its paired gain over the covariates alone" * validations[0].has_covariates
        sentences.append(
            f"We report Harrell's C with a 95% interval{gain}, the calibration slope and, where "
            "the design allows, the integrated Brier score."
        )
    return sentences


def _how_validated(validation: Validation) -> str:
    size = f"{validation.n:,} subjects with {counted(validation.events, 'event')}"
    if validation.includes_fitted:
        return f"Performance was measured on {size}, who seem to include those that were fitted."
    if len(validation.results) == 1:
        return f"The fixed models were assessed on {size}, who took no part in fitting."
    repeats = validation.repeats
    return (
        f"Performance was estimated by {validation.n_folds}-fold cross-validation"
        f"{f', repeated {repeats} times' * (repeats > 1)}. Every step of the fit was repeated "
        "inside each fold, and risks were compared within folds only."
    )


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
