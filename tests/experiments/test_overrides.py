import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from torch_localmo.experiments.overrides import with_quotes


def as_hydra_reads(word, *flags):
    [override] = OverridesParser.create().parse_overrides(with_quotes([word, *flags])[:1])
    return (
        list(override.sweep_iterator(lambda item: getattr(item, "text", item))) if flags else override.value()
    )


@pytest.mark.parametrize(
    "text",
    [">50K", "Größe", "loans (1).csv", "loans(1)", "a,b.csv", "it's", "a=b", "[EUR] net", "C:\\Größe\\"],
)
def test_a_value_that_hydra_would_refuse_stays_text(text):
    assert as_hydra_reads(f"data.path={text}") == text


@pytest.mark.parametrize("text", ["[Größe,sex]", "Größe,sex", "[Größe, 'sex']"])
def test_columns_may_be_listed_with_or_without_brackets(text):
    assert as_hydra_reads(f"data.sensitive={text}") == ["Größe", "sex"]


def test_under_m_a_comma_still_sweeps():
    assert as_hydra_reads("data.sensitive=Größe,sex", "-m") == ["Größe", "sex"]


def test_what_hydra_reads_is_left_alone():
    words = [
        "seed=0,1",
        "optimizer.lr=1,2",
        "data.label='a,b'",
        "data.seed=${seed}",
        "~data.drop",
        "--cfg=job",
    ]
    assert with_quotes(words) == words
