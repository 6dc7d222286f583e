"""A data set on the hub that has several configs."""

from support import runs


def test_the_configs_of_a_data_set_are_listed(command, tmp_path, monkeypatch):
    import datasets

    card = "".join(f"- config_name: {name}\n  data_files: {name}.jsonl\n" for name in ("algebra", "geometry"))
    (tmp_path / "README.md").write_text(f"---\nconfigs:\n{card}---\n")
    for name in ("algebra", "geometry"):
        runs.write_rows(tmp_path / f"{name}.jsonl", [{"question": "?", "answer": "1"}])
    load = datasets.load_dataset
    monkeypatch.setattr(datasets, "load_dataset", lambda _, *rest, **options: load(str(tmp_path), *rest, **options))
    for flags in ([], ["--dataset-config", "algebr"]):
        code, _, error = command("data", "someone/maths", *flags)
        assert code == 1 and "'algebra', 'geometry'" in error and "dataset_config" in error
