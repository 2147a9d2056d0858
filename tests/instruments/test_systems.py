import numpy as np
import pytest
from astropy.io import fits
from helpers import SAMPLES, SCENE

import vip_qacits as vq
from vip_qacits.instruments import _systems

SAMPLINGS = {"naco_lp": 3.603, "nirc2_lp": 7.134, "metis_l_cvc": 3.893}


@pytest.mark.parametrize("name", vq.list_systems())
def test_every_preset_blocks_the_star_and_has_sources(name):
    system = vq.get_system(name)
    assert system.image(**SCENE).max() < 0.03 * system.psf(**SCENE).max()
    assert "wavelength" in system.sources
    assert {"lyot_outer", "lyot_stop"} & set(system.sources)
    assert name not in SAMPLINGS or system.sampling == pytest.approx(SAMPLINGS[name], abs=1e-3)


def test_overrides_change_the_system_and_its_sources():
    system = vq.get_system("naco_lp", lyot_outer=0.7, charge=4)
    assert (system.lyot_outer, system.charge) == (pytest.approx(0.7, abs=0.003), 4)
    assert system.sources["lyot_outer"] == "set by the user"
    assert system.sources["lyot_inner"] == "assumed"


def test_unknown_names_suggest_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'naco_lp'"):
        vq.get_system("NACO-L")
    with pytest.raises(ValueError, match="Did you mean 'charge'"):
        vq.get_system("naco_lp", charg=4)


def test_a_registered_system_is_known_by_name(monkeypatch):
    monkeypatch.setattr(_systems, "_factories", dict(_systems._factories))
    vq.register_system("bench", lambda: vq.VortexSystem.annular(0.1, 0.2, 0.9))
    assert "bench" in vq.list_systems()
    assert (vq.get_system("bench").name, vq.get_system("bench", charge=4).charge) == ("bench", 4)
    with pytest.raises(ValueError, match="overwrite=True"):
        vq.register_system("bench", lambda: None)


def test_a_system_itself_can_be_registered(monkeypatch):
    monkeypatch.setattr(_systems, "_factories", dict(_systems._factories))
    own = vq.VortexSystem.annular(0.1, 0.2, 0.9)
    vq.register_system("own", own)
    assert (vq.get_system("own").name, vq.get_system("own", charge=4).charge) == ("own", 4)
    np.testing.assert_array_equal(vq.get_system("own").pupil, own.pupil)
    with pytest.raises(TypeError, match="not str"):
        vq.register_system("other", "naco_lp")


def test_another_package_adds_a_system_through_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "plug.py").write_text("import vip_qacits as v\ndef make(): return v.VortexSystem.annular(0, 0, 0.7)")
    (info := tmp_path / "plug-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[vip_qacits.systems]\nplugged = plug:make\nbroken = absent:make\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_systems, "_plugins", _systems._plugins.__wrapped__)
    monkeypatch.setattr(_systems, "_built", {})
    assert vq.get_system("plugged").lyot_outer == pytest.approx(0.7, abs=0.01)
    assert "broken" in vq.list_systems()


def test_the_version_1_instrument_file_opens():
    system = vq.get_system(SAMPLES / "instrument_v1.toml")
    assert (system.name, system.charge, system.rotation) == ("my_camera", 2, 15)
    assert system.sampling == pytest.approx(np.degrees(3.8e-6 / 8) * 3.6e6 / 25)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_instrument_files_masks_are_beside_it(tmp_path, encoding):
    fits.writeto(tmp_path / "stop é.fits", np.asarray(vq.get_system("huby2015_keck").lyot_stop.shaped))
    (tmp_path / "own.toml").write_text('obstruction = 0.24\r\nlyot_stop = "stop é.fits"\r\n', encoding)
    assert vq.get_system(tmp_path / "own.toml").lyot_outer == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("obstrution = 0.2", "Did you mean 'obstruction'"),
        ("obstruction = 0.2", "lyot_stop"),
        ("format_version = 9", "upgrade"),
    ],
)
def test_a_wrong_instrument_file_says_why(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text, encoding="cp1252")
    with pytest.raises(ValueError, match=message):
        vq.get_system(tmp_path / "own.toml")


def test_an_override_replaces_a_files_mask_in_the_other_form(tmp_path):
    (tmp_path / "own.toml").write_text('obstruction = 0.2\nlyot_stop = "absent.fits"')
    system = vq.get_system(tmp_path / "own.toml", lyot_inner=0.3, lyot_outer=0.8)
    assert system.lyot_outer == pytest.approx(0.8, abs=0.005)
