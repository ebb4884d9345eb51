"""The notes and warnings of a run, as the page gives them.

A note is written for the analyst: it may name subjects, rows, files and options. The page is sent
to others, so it prints no note unless its code is listed here.
"""

import string
from collections.abc import Iterable, Sized
from contextlib import suppress
from typing import Any

from torchpic.checks.policy import doubts
from torchpic.messages import Note, counted, listed

# The code of the text that a caller of ``write_report`` gives in their own words.
USERS_TEXT = "users_text"

# These notes hold only counts and the names of features, and are printed as they are.
PLAIN = {
    USERS_TEXT,
    # Reading and encoding.
    *("credit", "kept", "event_coding", "blank_events", "censored_at", "subjects_lack_outcome"),
    *("time_from_start", "time_in_several_columns", "durations", "minus_infinity"),
    *("negative_time", "chosen_samples", "category_disagrees", "slides", "merged_visits"),
    *("visit_at_end", "one_hot_coded", "imputed", "transformed", "below_zero", "set_aside"),
    *("scaled_within_studies", "scaled_as_study", "ids_collide"),
    # Fitting.
    *("duplicate_columns", "constant_columns", "zero_weights", "stopped_early", "censoring_gate"),
    *("one_sided_category", "covariates_held_finite", "no_curve", "genes_found", "one_cause"),
    *("predictor_truncated", "predictor_not_converged", "refit_not_converged", "cause_specific"),
    "behind_backbone",
    # Hazard ratios.
    *("firth", "near_the_bar", "few_events_a_feature", "no_hazard_ratio", "empty_model"),
    *("parents_added", "ratios_at_means", "average_slope", "dependent_columns"),
    # Assessing.
    *("firth_folds", "empty_folds", "small_folds", "never_assessed", "embedded_once"),
    *("optimistic", "studies_as_folds"),
    *("assessed_on_fitted", "missing_weight", "no_covariates_alone", "standardized"),
    *("far_from_training", "metrics_left_out", "metric_undefined", "time_span", "times_left_out"),
    *("within_strata", "cut_at_follow_up", "short_strata_left_out", "stratum_follow_up_ends"),
}

# The others are worded anew from their fields. "{ids:subject}" counts, and "{columns:names}" lists.
WORDINGS = {
    # Reading.
    "read": "Read {rows:row}.",
    **{
        f"dropped_{noun}s": f"Dropped {{ids:{noun}}} {{why}}."
        for noun in ("subject", "row", "sample", "slide")
    },
    "left_out_columns": "Left out {columns:column}{reason:why}: {columns:names}.",
    "filtered": "{rule} were left out, {count:,} in all.",
    "pooled_levels": "In {column!r}, the levels with {rule} were pooled.",
    "merged_levels": "Levels of {column!r} were merged.",
    "chosen_types": "Beside the clinical tables, took from the study: {files:names}.",
    "left_out_type": "The study's {type} data were left out.",
    "matched_samples": "Matched {matched:sample} to subjects by their ids.",
    "joined_by_position": "The features had no ids, and were paired with the subjects by order.",
    "sequenced_samples": "The samples that were sequenced number {samples:,}.",
    "tested_samples": "The samples that were {tested} number {samples:,}.",
    "assumed_tested": "Nothing lists the samples that were {tested}, so {samples:,} were "
    "assumed to be.",
    "no_fusion_list": "Only samples with some fusion were counted as tested for fusions.",
    "no_cna_list": "Only samples with some change of copy number were counted as tested for it.",
    "rejected_calls": "Left out {count:call} for the status or the tag {tags:names}.",
    "fusions": "The genes at both ends of a structural variant counted as fused.",
    "copy_number_calls": "Amplification is a call of 2, and deletion a call of -2. Gains and "
    "shallow losses counted as neither.",
    "no_case_list": "Only samples with some mutation were counted as sequenced.",
    "off_panel": "{count:value} off a sample's panel counted as missing.",
    "grouped_rows": "{sets:set} of rows seemed to be one subject's, and counted as one each.",
    "settled_repeats": "Of the rows or samples of {patients:patient}, the {how} was taken.",
    "unused_slides": "Passed over {slides:slide} of no subject.",
    # Doubts about the data.
    "large_loss": "{lost:subject} had to be left out, so the rest may not stand for the cohort.",
    "lopsided_loss": "Those left out were disproportionately {side}, which biases the result.",
    "blank_events_dropped": "{lost:subject} with no event status were left out. If those were "
    "mostly of one outcome, that biases the result.",
    "scaled_as_new_study": "Scaled {count:column} within this cohort, as a new study.",
    "repeats_died_apart": "Of the patients who seemed to be in two studies, {count:,} had their "
    "event at another time in each.",
    "coded_differently": "The studies seem to code {columns:names} differently, so each was left "
    "out.",
    "few_ids_match": "Most subjects and samples could not be matched by their ids.",
    "repeats_disagree": "The rows of some subjects disagreed, and the first of each was used.",
    "repeated_rows": "Rows with the same outcome and nearly the same features counted as one "
    "subject: {rows:row} of {subjects:subject}.",
    "similar_rows": "{count:row} may repeat another. That is too few to matter, so all counted as "
    "independent.",
    "few_subjects": "With {subjects:independent subject}, there are too few for the tests and the "
    "intervals to be trusted.",
    "paired_by_position": "{inputs[0]} and {inputs[1]} are paired by position, since only one of "
    "them has labels.",
    "leak": "{columns:names} may give the outcome away, and may not have been known at the start "
    "of follow-up.",
    "wild_cells": "A few extreme values hold most of the variance of {columns:names}, which can "
    "hide a true effect.",
    "event_at_follow_up": "For some events {column!r} was empty, so the last follow-up stood in.",
    "clock_restarts": "Time starts anew in each of a subject's rows.",
    "cause_without_events": "No subject had the cause {causes:names}.",
    "unused_value": "A condition or a level of {column!r} names a value that nobody has.",
    "idle_option": "A setting that chooses columns matched none.",
    "genes_as_dates": "Some gene symbols look as if a spreadsheet had turned them into dates.",
    "unknown_panels": "The genes of some sequencing panels are unknown, so a gene that was not "
    "sequenced may count as unaltered.",
    "many_without_mutations": "{samples:sample} listed as sequenced had no mutation, and were "
    "counted as not sequenced.",
    "missing_file": "A file of the study was missing.",
    "infinite_values": "{count:infinite value} counted as missing.",
    "other_version": "The {type} data may be on another scale than those of training.",
    "condition_not_applied": "A condition by which the training subjects were chosen could not be "
    "applied to these.",
    "empty_subjects": "Some subjects have none of the model's features, and count as average.",
    "visits_without_outcome": "The visits of subjects with no outcome were left out.",
    "visit_after_end": "Visits after the end of follow-up were left out.",
    "before_first_visit": "Some subjects start before their first visit, with missing values.",
    # The fit, and the steps after it.
    "not_converged": "The fit stopped before it was done, so its selection may change.",
    "separated": "The penalised coefficients of {columns:names} have no finite, unique value: "
    "these features separate the outcomes or are collinear. That can come from very few carriers, "
    "extreme values, or a feature that gives the outcome away.",
    "backbone_saw_outcomes": "The network learned from the outcomes of the subjects that selection "
    "used, so even pure noise is usually selected.",
    "held_out_ratios": "The model predicts with the hazard ratios of the held-out subjects.",
    "no_pairs": "No two subjects could be compared, so there is no C-index.",
    "other_subjects": "The hazard ratios are from other data than the selection.",
    "design_added": "The hazard ratios allow for {added:names}, but the selection did not.",
    "design_missing": "The fit had {missing:names}, which these subjects lack.",
    "no_stand_ins": "Stand-ins were not sought: {why}.",
    "not_cross_validated": "Not cross-validated: {why}.",
    "predictor_skipped": "No predictor on all features was fitted: {why}.",
}
_WHY_LEFT_OUT = {
    "ids": " of ids",
    "free_text": " of ids or free text",
    "dates": " of dates",
    "endpoints": " of other endpoints or follow-up",
    "stray_words": " with words among its numbers",
    "no_values": " with no values",
    "unshared": " that another study lacks",
    "numbers_and_words": " of numbers in one study and words in another",
    "one_level": " with one level",
    **dict.fromkeys(("include", "exclude"), " by the analyst's choice"),
}


class _Wording(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "names":
            return listed([*value]) or "none"
        if format_spec == "why":
            return _WHY_LEFT_OUT.get(value, "")
        if format_spec[:1].isalpha():
            return counted(len(value) if isinstance(value, Sized) else value, format_spec)
        return format(value, format_spec)


def told(text: str) -> str | None:
    """Return a note as the page gives it, or ``None`` if it is for the analyst alone.

    >>> told(Note("dropped_subjects", "Dropped 'P7'.", ids=["P7"], why="with no time"))
    'Dropped 1 subject with no time.'
    """
    note = Note.of(text)
    if note.code in PLAIN:
        return str(note)
    # A code may have no wording, or may come with other fields from another place.
    with suppress(KeyError):
        whose = "Validation data: " if note.fields.get("of_validation") else ""
        whose += f"In {note.fields['in_study']!r}: " if "in_study" in note.fields else ""
        return whose + _Wording().format(WORDINGS[note.code], **note.fields)
    return None


def lines(notes: Iterable[str]) -> list[str]:
    """Word some notes, once each. Those that are no warnings may be left out."""
    notes = [*notes]
    unworded = "The analysis gave a warning ({}), of which the analyst has the details."
    warned = {note: unworded.format(note.code.replace("_", " ")) for note in doubts(notes)}
    worded = (told(note) or warned.get(Note.of(note)) for note in notes)
    return [*dict.fromkeys(filter(None, worded))]
