import gzip
import json

import pytest

from opfd.formats.batches import split_batch
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_POSTS

POSTS = [{"meta": {"network_id": "inner"}, "network_id": "Süd ]},"}, {"timestamp": "x", "network_id": "b"}]
TEXT = json.dumps({"posts": POSTS}, indent=2, ensure_ascii=False).replace("\n", "\r\n")


@pytest.mark.parametrize(
    "body",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        gzip.compress(TEXT.encode()),
        f" {TEXT.replace('posts', 'Posts')}\n".encode(),
    ],
)
def test_a_batch_reads_the_same_however_it_is_saved(body):
    assert [(post.network_id, json.loads(post.text)) for post in split_batch(body)] == [
        (post["network_id"], post) for post in POSTS
    ]


@pytest.mark.parametrize(
    ("text", "network_id"),
    [
        ('{"Network_ID": 17, "p_kw": NaN, "a": 1, "a": 2}', "17"),
        ('{"network_id": "a", "NETWORK_ID": "b", "p_kw": NaN}', None),
        ('{"network_id": 1.5}', None),
        ('{"network_id": "\\ud800"}', None),
        ('{"meta": {"network_id": "a"}}', None),
        ('[{"network_id": "a"}]', None),
        ("null", None),
    ],
)
def test_a_post_keeps_its_text_with_any_faults(text, network_id):
    posts = split_batch(f'{{"posts":[{{"network_id":"z"}},{text}]}}'.encode())
    assert posts[1] == (network_id, text.encode())


@pytest.mark.parametrize(
    ("text", "status", "cause"),
    [
        ("", 400, "empty"),
        ('{"posts": [{},]}', 400, "Remove the comma"),
        ('{"posts": [{}, {"a": 1', 400, "cut short"),
        ('{"posts": [{}]} {}', 400, "nothing after it"),
        ('{"posts": [' + "[" * 5000, 400, "nested deeper"),
        ('{"posts": [], "posts": [{"network_id": "a"}]}', 422, "more than once"),
        ("network_id;timestamp\nvillage;21.06.2026", 400, "Post a table in CSV to"),
        ("[{}]", 422, '{"posts": [...]}'),
        ('{"posts": {}}', 422, "a list"),
        ('{"posts": [{}], "detail": "full"}', 422, "no other field"),
        ('{"posts": [' + "{}," * (MAX_POSTS + 1) + "and the rest is never read", 413, "5,000 posts"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_no_batch_is_refused_with_its_cause(text, status, cause):
    with pytest.raises(InputError) as refusal:
        split_batch(text.encode())
    assert (refusal.value.status, cause in refusal.value.detail) == (status, True)


@pytest.mark.parametrize("count", [0, MAX_POSTS])
def test_the_smallest_and_the_largest_batch(count):
    assert len(split_batch(json.dumps({"posts": [{}] * count}).encode())) == count
