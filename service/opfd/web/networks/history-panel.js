// Shows a stored network's latest posts: their highest voltage, highest loading, curtailment and status.

import { keepPolling } from "../api/polling.js";
import { get, networkPath } from "../api/requests.js";
import { addressOf } from "../common/address.js";
import { el, fill, panel } from "../common/dom.js";
import { NOTHING, count, isState, moment, perUnit, percent, quantity } from "../common/format.js";
import { chartBox } from "../drawing/axes.js";
import { HOUR_MS } from "../model/horizon.js";
import { drawSteps } from "../schedule/time-plot.js";
import { headlineOf } from "../verdict/headline.js";

const MOST_POSTS = 240;
const MOST_SPELLS = 6;
const POLL_S = 2;
const GAP_FACTOR = 3; // a post is drawn for at most this many usual intervals, so that silence shows as a gap

const CHARTS = [
  { title: "Highest voltage", label: "pu", style: "second", of: (post) => post.vm_max_pu, format: perUnit },
  {
    title: "Highest loading",
    label: "%",
    style: "third",
    of: (post) => post.loading_percent,
    format: percent,
    domain: [0],
  },
  {
    title: "Curtailment",
    label: "kW",
    style: "first",
    of: (post) => (isState(post) ? null : post.curtailed_kw),
    format: (kw) => quantity(kw, "kW", 3),
    domain: [0],
  },
];

/** Returns the panel's node, which keeps itself up to date until `signal` aborts. `onPost` gets the last post. */
export function historyPanel(id, signal, isPaused, onPost) {
  const figures = CHARTS.map((chart) => ({ chart, heading: el("h4"), box: chartBox(draw) }));
  const [about, spells] = [el("p.hint"), el("ol.spells")];
  const charts = figures.map(({ heading, box }) => el("figure", {}, heading, box));
  const status = el("figure", {}, el("h4", {}, "Status"), spells);
  const { node, explain } = panel("history", "Recent history", about, el("div.charts", {}, charts, status));
  let posts = null; // newest first

  async function refresh(options) {
    const latest = async (limit) => (await get(`${networkPath(id)}/history?limit=${limit}`, options)).history;
    if (posts && (await latest(1))[0]?.id === posts[0]?.id) return;
    posts = await latest(MOST_POSTS);
    onPost(posts[0]);
    if (explain(!posts.length && "No post is in this network's history.")) return;
    fill(spells, spellsOf(posts).slice(0, MOST_SPELLS).map(spellItem));
    draw();
  }

  function report(failure) {
    if (!posts) return explain(failure);
    const since = posts.length && `${count(posts.length, "post")} since ${moment(posts.at(-1).measured_at)}`;
    return fill(about, failure ? `Not up to date. ${failure}` : since || "");
  }

  function draw() {
    if (!posts?.length) return;
    const timeline = timelineOf(posts);
    for (const { chart, heading, box } of figures) {
      const values = timeline.periods.map(({ post }) => post && chart.of(post));
      fill(heading, chart.title, " ", el("span.hint", {}, chart.format(chart.of(posts[0])) ?? NOTHING));
      box.hidden = values.every((value) => value == null);
      if (box.clientWidth) drawSteps(box, timeline, { ...chart, series: [{ style: chart.style, values }] });
    }
  }

  explain("Loading…");
  refresh({ signal })
    .then(
      () => report(null),
      (error) => report(error.message),
    )
    .then(() => keepPolling({ signal, everyS: POLL_S, refresh, report, isPaused }))
    .catch((error) => report(error.message));
  return node;
}

/** Returns the posts as the periods of a horizon, in hours from the first. A period without a post is a gap. */
function timelineOf(posts) {
  const sorted = d3.sort(posts.toReversed(), (post) => Date.parse(post.measured_at));
  const start = Date.parse(sorted[0].measured_at);
  const hours = sorted.map((post) => (Date.parse(post.measured_at) - start) / HOUR_MS);
  const usual = Math.max(d3.median(d3.pairs(hours, (from, to) => to - from || null)) ?? 1 / 60, 1 / 3600);
  const spans = sorted.flatMap((post, index) => {
    const [from, next] = [hours[index], hours[index + 1] ?? hours[index] + usual];
    const to = next - from > GAP_FACTOR * usual ? from + usual : next;
    const own = { from, to, post, within_limits: post.within_limits };
    return to < next ? [own, { from: to, to: next, post: null, within_limits: true }] : [own];
  });
  const periods = spans.map((span, period) => ({ ...span, period }));
  return { periods, dateAt: (elapsed) => new Date(start + elapsed * HOUR_MS) };
}

/** Groups consecutive posts that have the same verdict, newest first. */
function spellsOf(posts) {
  const spells = [];
  for (const post of posts) {
    const { tone, words } = headlineOf(post);
    if (spells.at(-1)?.words !== words) spells.push({ tone, words, posts: [] });
    spells.at(-1).posts.push(post);
  }
  return spells;
}

function spellItem({ tone, words, posts }) {
  const [first, recorded] = [posts.at(-1), posts.findLast((post) => post.recorded)];
  const href = recorded && addressOf({ job: recorded.id });
  return el(
    "li",
    { "data-tone": tone },
    el(href ? "a" : "b", { href, "data-key": first.id }, words),
    el("span.hint", {}, `${count(posts.length, "post")} from ${moment(first.measured_at)}`),
  );
}
