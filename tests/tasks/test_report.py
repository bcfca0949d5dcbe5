from html.parser import HTMLParser

import pyarrow as pa
import pytest
from outside_tools import command, trained

from daskmaxent import InputError
from daskmaxent.tasks.report import FRAME, line_plot

SCRIPT, IMAGE = "<script>alert(1)</script>", '"><img/src=x>'


class Page(HTMLParser):
    def __init__(self, model):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        command("report", model, "-o", model.with_name("report.html"))
        self.feed(model.with_name("report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_the_page_has_every_part_and_words_stay_text(tmp_path):
    texts = [f"{SCRIPT} <unk> a {SCRIPT} {SCRIPT}", "b {{7*7}} a", "a b", "b {{7*7}} {{7*7}}"]
    table = pa.table({"topic": [IMAGE, "plain", IMAGE, "plain"] * 10, "text": texts * 10})
    model = trained(table, tmp_path / "a&amp;b", order=1, triggers=True, shards=3)
    page = Page(tmp_path / "a&amp;b")
    assert not {"script", "img", "link", "unk"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    features = f"{sum(model.info()['features'].values()):,}"
    parts = {"Time per stage", "Strongest triggers", "Settings", "self-trigger", features}
    assert parts | {SCRIPT, IMAGE, "{{7*7}}", "a&amp;b"} <= set(page.texts)
    assert page.tags.count("polyline") == 2
    assert page.tags.count("rect") == len(model.info()["training"]["shards"])


def test_a_model_of_one_word_and_one_iteration_has_a_report(tmp_path):
    trained(["a"], tmp_path / "model", max_iterations=1, l1=0, sigma2=float("inf"))
    page = Page(tmp_path / "model")
    assert {"Features", "∞"} <= set(page.texts)
    assert not {"Topics", "Strongest triggers"} & set(page.texts)
    with pytest.raises(InputError, match=r"ends in \.html"):
        command("report", tmp_path / "model", "-o", tmp_path / "model" / "manifest.json")


def test_points_lie_where_the_ticks_say():
    plot = line_plot([0, 1, 4], [0.001, 0.1, 10.0], "iteration", log_y=True)
    x_ticks, y_ticks = ({label: at for at, label in axis.ticks} for axis in (plot.x, plot.y))
    assert plot.x.positions == [x_ticks["0"], x_ticks["1"], x_ticks["4"]]
    assert plot.y.positions == [y_ticks["0.001"], y_ticks["0.1"], y_ticks["10"]]
    assert (y_ticks["0.001"], y_ticks["10"]) == (FRAME.bottom, FRAME.top)


@pytest.mark.parametrize("log_y", [False, True])
def test_a_flat_curve_stays_in_the_frame(log_y):
    plot = line_plot([0.0, 0.0], [1.0, 1.0], "seconds", log_y)
    assert plot.x.positions == [FRAME.left] * 2 and plot.y.positions == [FRAME.bottom] * 2
