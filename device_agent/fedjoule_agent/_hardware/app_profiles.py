"""The profiles of a device that accepts apps: its own, and one for each app that it was sent."""

import hashlib
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fedjoule import InputError
from fedjoule_agent._hardware.hardware import SentFolder
from fedjoule_agent._hardware.profile import Conditions, Profile, load_profile
from fedjoule_agent._hardware.survey import Survey, decide_on_gpu, own_profile_path
from fedjoule_agent._state import state_dir

_PROFILES_KEPT = 32


def survey_for_app(survey: Survey, sent: SentFolder | None) -> Survey:
    """With the profile for this app, or with none for the device's own.

    What is learnt of another app goes to a file of its own, and never over a calibration.
    """
    survey = replace(survey, sent_app=sent and sent.app)
    now, path = survey.conditions, own_profile_path(survey.config, survey.sysfs)
    profile, problem = _load(survey, path, now)
    idle_watts = None
    if sent and profile is None:
        # The board idles alike whatever the app.
        for_any_app, _ = _load(survey, path, replace(now, app_fingerprint=""))
        idle_watts = for_any_app.idle_watts if for_any_app else None
        name = hashlib.sha256(sent.app.fingerprint.encode()).hexdigest()[:16]
        path = _folder(survey) / f"{name}.json"
        if os.path.lexists(path):
            profile, problem = _load(survey, path, now)
    # Until its source is here, an app is taken to train where the last one did.
    trains_on_gpu = survey.trains_on_gpu
    if profile or not sent or sent.folder:
        app_dir = sent.folder if sent else survey.app_dir
        trains_on_gpu = decide_on_gpu(survey.config, survey.sysfs, profile, app_dir)
    return replace(
        survey,
        profile_path=path,
        profile=profile,
        profile_problem=problem,
        board_idle_watts=idle_watts,
        trains_on_gpu=trains_on_gpu,
    )


def forget_old_profiles(survey: Survey) -> None:
    """Each change of an app's code makes another."""
    with suppress(OSError):
        with suppress(FileNotFoundError):
            if survey.profile_path.parent == _folder(survey):
                os.utime(survey.profile_path)
        paths = sorted(_folder(survey).glob("*.json*"), key=lambda path: path.stat().st_mtime)
        for path in paths[:-_PROFILES_KEPT]:
            path.unlink()


def _folder(survey: Survey) -> Path:
    return state_dir(survey.config, survey.sysfs) / "app-profiles"


def _load(survey: Survey, path: Path, now: Conditions) -> tuple[Profile | None, str | None]:
    """The profile, or else why one that exists is not used."""
    if not os.path.lexists(path):
        return None, None
    try:
        return load_profile(path, now, survey.drivers.knobs.values()), None
    except InputError as error:
        return None, str(error)
