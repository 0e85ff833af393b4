import os
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import cs_fields, save_cs

from spectralchain import InputError, inspect
from spectralchain.readers.latents import in_particle_order, read_latents
from spectralchain.simulation import random_particles

VALUES = np.array([[0.5, -1.25], [2.0, 1e-3], [-3.5, 4.75], [1.5, 0.25]])
ROWS = "0.5,-1.25\n2.0,1e-3\n-3.5,4.75\n1.5,0.25\n"


def particles_of(count):
    return random_particles(count, 32, 2.0, np.random.default_rng(0))


def ordered(path, count=4, selection=None):
    return in_particle_order(read_latents(path, selection), particles_of(count))


def pickled(path, *objects, protocol=4):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(pickle.dumps(each, protocol) for each in objects))
    return path


@pytest.mark.parametrize(
    "content",
    [
        ROWS.encode(),
        ROWS.replace(",", " ").encode("utf-16"),
        ROWS.replace(",", "\t").replace("\n", "\r\n").encode("utf-8-sig"),
        ROWS.replace(",", ";").replace(".", ",").encode(),
        ROWS.replace(",", "  ").replace(".", ",").encode(),
        ROWS.replace(",", ", ").replace("-3", "\u22123").encode(),
        ("Latents für 2026\n\nz1,z2\n" + ROWS + ",\n\n").encode("cp1252"),
        ("sep=,\n# note\n" + ROWS.replace("\n", ",\n")).encode(),
        b'"z 1","z 2"\n"0,5","-1,25"\n"2,0","0,001"\n"-3,5","4,75"\n"1,5","0,25"\n',
        (",0,1\n" + "".join(f"{row},{line}\n" for row, line in enumerate(ROWS.split()))).encode(),
        ("0,1\n" + ROWS).encode(),
        ("image,z1,z2\n" + "".join(f"{row}@a.mrcs,{line}\n" for row, line in enumerate(ROWS.split()))).encode(),
    ],
)
def test_a_table_saved_in_any_ordinary_way_gives_the_same_numbers(tmp_path, content):
    (tmp_path / "z.csv").write_bytes(content)
    assert np.array_equal(ordered(tmp_path / "z.csv"), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,25\n2,75\n", "decimal comma, or two"),
        (ROWS + "1.0\n", "line 5: 1 values"),
        (ROWS + "total,4\n", "line 5: 'total'"),
        (ROWS.replace("2.0", ""), "row 1 .*missing"),
        ("id,z\n7,0.5\n3,1.5\n9,2.5\n", "identify particles"),
        (ROWS.replace("0.5", "#DIV/0!", 1), "line 1: '#DIV/0!'"),
        (ROWS.replace("\n", " nm\n"), "line 4: '0.25 nm'"),
        ("just words\n", "no rows of numbers"),
    ],
)
def test_an_ambiguous_or_damaged_table_is_refused(tmp_path, text, message):
    (tmp_path / "z.csv").write_text(text)
    with pytest.raises(InputError, match=f"z.csv.*{message}"):
        read_latents(tmp_path / "z.csv")


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_cryodrgn_pickles_give_their_means(tmp_path, protocol):
    assert np.array_equal(ordered(pickled(tmp_path / "z.pkl", VALUES, -VALUES, protocol=protocol)), VALUES)


@pytest.mark.parametrize("module", [b"numpy.core", b"numpy._core"])
def test_pickles_of_numpy_1_and_2_both_load(tmp_path, module):
    content = pickle.dumps(VALUES, 2).replace(b"numpy._core", b"numpy.core").replace(b"numpy.core", module)
    (tmp_path / "z.pkl").write_bytes(content)
    assert np.array_equal(ordered(tmp_path / "z.pkl"), VALUES)


def test_a_pickle_cannot_run_anything(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(InputError, match="only arrays are admitted"):
        read_latents(pickled(tmp_path / "z.pkl", MakesFolder()))
    assert not (tmp_path / "made").exists()


def test_a_cryodrgn_folder_gives_its_last_epoch_and_its_selection(tmp_path):
    pickled(tmp_path / "vae/z.9.pkl", 0 * VALUES)
    pickled(tmp_path / "vae/z.10.pkl", VALUES)
    pickled(tmp_path / "keep.pkl", np.array([5, 0, 2, 3]))
    (tmp_path / "vae/config.yaml").write_text("dataset_args:\n  ind: /moved/away/keep.pkl\n")
    values = ordered(tmp_path / "vae", 6)
    assert np.array_equal(values[[5, 0, 2, 3]], VALUES) and np.isnan(values[[1, 4]]).all()


def test_a_count_mismatch_gives_both_counts_and_both_names(tmp_path):
    np.save(tmp_path / "z.npy", VALUES)
    for count in (3, 5):
        with pytest.raises(InputError, match=f"z.npy has 4 rows, but particles.star has {count} particles.*--ind"):
            ordered(tmp_path / "z.npy", count)
    (tmp_path / "rows.txt").write_text("4\n3\n1\n0\n")
    assert np.array_equal(ordered(tmp_path / "z.npy", 5, tmp_path / "rows.txt")[[4, 3, 1, 0]], VALUES)


def test_recovar_may_leave_out_particles_but_not_be_of_another_set(tmp_path):
    gapped = np.insert(VALUES, 1, np.nan, 0)
    (tmp_path / "new/model/zdim_2").mkdir(parents=True)
    np.save(tmp_path / "new/model/zdim_2/latent_coords.npy", gapped)
    pickled(tmp_path / "old/model/embeddings.pkl", {"contrasts": {2: np.ones(5)}, "zs": {1: gapped[:, :1], 2: gapped}})
    for folder in ("new", "old"):
        np.testing.assert_array_equal(ordered(tmp_path / folder, 6), np.insert(gapped, 5, np.nan, 0))
    with pytest.raises(InputError, match="5 rows.*50 particles"):
        ordered(tmp_path / "new", 50)


def test_npz_files_name_their_latents_and_rows(tmp_path):
    np.savez(tmp_path / "z.npz", latents=VALUES, other=-VALUES, indices=[3, 2, 1, 0])
    assert np.array_equal(ordered(tmp_path / "z.npz"), VALUES[::-1])
    np.savez(tmp_path / "z.npz", first=VALUES, second=-VALUES)
    with pytest.raises(InputError, match="first, second"):
        ordered(tmp_path / "z.npz")


def test_cryosparc_components_are_sorted_as_numbers_and_joined_by_uid_or_image(tmp_path):
    particles = particles_of(4)
    fields, values, order = cs_fields(particles, 1.0), np.arange(44.0).reshape(4, 11), [2, 0, 3]
    modes = {f"components_mode_{k}/value": values[order, k] for k in sorted(range(11), key=str)}
    named = {name: fields[name][order] for name in ("uid", "blob/path", "blob/idx")}
    latents = read_latents(save_cs(tmp_path / "J9_particles.cs", {**named, **modes}))
    for each in (replace(particles, uid=fields["uid"]), particles):
        matched = in_particle_order(latents, each)
        assert np.array_equal(matched[order], values[order]) and np.isnan(matched[1]).all()
    with pytest.raises(InputError, match="do not match one to one"):
        in_particle_order(latents, replace(particles, stacks=["other.mrcs"]))


def test_cryodrgns_other_pickles_are_recognised(tmp_path):
    ctf = np.tile([128, 1.5, 15000, 15200, 30, 300, 2.7, 0.1, 0], (4, 1))
    assert "CTF parameters" in inspect(pickled(tmp_path / "a.pkl", ctf))["problems"][0]
    assert "poses" in inspect(pickled(tmp_path / "b.pkl", (np.zeros((4, 3, 3)), np.zeros((4, 2)))))["problems"][0]
    assert inspect(pickled(tmp_path / "c.pkl", VALUES))["dimension"] == 2


@pytest.mark.parametrize("column", [lambda row: 2**62 + 977 * row**2, lambda row: row % 3], ids=["uid", "class"])
@pytest.mark.parametrize("layout", ["{row},{other},{z},{z}5", "{z},{z}5,{other}"])
def test_identifiers_and_labels_are_no_latents_in_any_column(tmp_path, column, layout):
    rows = [layout.format(row=row, other=column(row), z=f"0.{row}1") for row in range(30)]
    (tmp_path / "z.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match="column [23] has only whole numbers"):
        read_latents(tmp_path / "z.csv")


def test_pytorch_files_are_read_but_not_run(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    wide = torch.tensor(np.hstack([-VALUES, VALUES]).T.copy()).float()
    torch.save({"mu": wide.T[:, 2:], "logvar": wide}, tmp_path / "z.9.pkl")
    np.testing.assert_allclose(ordered(tmp_path / "z.9.pkl"), VALUES, rtol=1e-6)
    torch.save(MakesFolder(), tmp_path / "z.pt")
    torch.save(wide, tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    for name in ("z.pt", "old.pt"):
        with pytest.raises(InputError, match="is a PyTorch file.*as .npy"):
            read_latents(tmp_path / name)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("text", ["0\n4\n3\n1\n0\n", ",0\n0,4\n1,3\n2,1\n3,0\n", "row\n4\n3\n1\n0\n"])
def test_a_selection_that_pandas_wrote_loses_its_header(tmp_path, text):
    np.save(tmp_path / "z.npy", VALUES)
    (tmp_path / "rows.csv").write_text(text)
    assert np.array_equal(ordered(tmp_path / "z.npy", 5, tmp_path / "rows.csv")[[4, 3, 1, 0]], VALUES)


def test_recovar_may_drop_a_long_tail_with_or_without_its_selection(tmp_path):
    values = np.where(np.arange(40)[:, None] % 10 == 3, np.nan, np.arange(80.0).reshape(40, 2))
    np.save(tmp_path / "latent_coords.npy", values)
    for selection in (None, pickled(tmp_path / "ind.pkl", np.flatnonzero(np.isfinite(values[:, 0])))):
        matched = ordered(tmp_path / "latent_coords.npy", 60, selection)
        np.testing.assert_array_equal(matched, np.vstack([values, np.full((20, 2), np.nan)]))
