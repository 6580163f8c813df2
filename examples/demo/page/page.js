const INTERVAL = 500;
const BARS = 60;
const LOG_LINES = 4;
const NAMES = {
  memory: 'Memory',
  redis: 'Redis',
  sqlite: 'SQLite',
  shared: 'Shared a load or lookup',
  loaded: 'Loaded from the database',
};

const byId = (id) => document.getElementById(id);
const number = (value) => value?.toLocaleString('en') ?? '–';
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

/** For each bar, the reads that each series gained since the bar before. */
const bars = [];
let last;

function element(name, className, ...children) {
  const node = Object.assign(document.createElement(name), { className });
  node.append(...children);
  return node;
}

async function call(method, path) {
  const response = await fetch(path, { method, cache: 'no-store' });
  const body = response.status === 204 ? undefined : await response.json();
  if (!response.ok) throw new Error(`${response.status}: ${body.detail}`);
  return body;
}

function showFigures({ workers, hits, misses, queries, size, loads }) {
  const reads = hits + misses;
  // Without the cache, each read would be one query.
  const saved = Math.max(0, reads - queries);
  const figures = {
    connection: `Live, from ${counted(workers, 'worker')}`,
    saved: number(saved),
    share: reads === 0 ? '' : `${((100 * saved) / reads).toFixed(1)}% of reads`,
    reads: number(reads),
    queries: number(queries),
    size: number(size),
    loads: `${number(loads.running)} / ${number(loads.queued)}`,
  };
  for (const [id, text] of Object.entries(figures)) byId(id).textContent = text;
}

function showLegend(series) {
  const rows = series.map(({ kind, state, reads }) =>
    element(
      'li',
      kind,
      NAMES[kind] ?? kind,
      state === undefined ? '' : element('span', state, state),
      element('span', 'count', number(reads)),
    ),
  );
  // In the order of a bar, from its top.
  byId('legend').replaceChildren(...rows.reverse());
}

function showChart(series) {
  if (last) bars.push(series.map(({ reads }, at) => Math.max(0, reads - (last[at]?.reads ?? 0))));
  if (bars.length > BARS) bars.shift();
  last = series;

  const tallest = Math.max(1, ...bars.map((bar) => bar.reduce((sum, reads) => sum + reads, 0)));
  // A stampede would flatten every other bar on a linear scale.
  const heightOf = (reads) => 100 * Math.sqrt(reads / tallest);
  const blocks = bars.flatMap((bar, index) => {
    const total = bar.reduce((sum, reads) => sum + reads, 0);
    let y = 100;
    return bar.map((reads, at) => {
      const height = total && (heightOf(total) * reads) / total;
      y -= height;
      const x = 10 * (BARS - bars.length + index);
      const block = document.createElementNS('http://www.w3.org/2000/svg', 'rect');
      const attributes = { x, y, width: 8.5, height, class: series[at]?.kind };
      for (const [name, value] of Object.entries(attributes)) block.setAttribute(name, value);
      return block;
    });
  });
  byId('chart').replaceChildren(...blocks);
  byId('scale').textContent = `tallest bar: ${counted(tallest, 'read')} · square-root scale`;
}

async function poll() {
  try {
    const status = await call('GET', 'cache-status');
    const { tiers, shared, loaded } = status.answers;
    const series = [
      ...status.tiers.map((tier, at) => ({ ...tier, reads: tiers[at] })),
      { kind: 'shared', reads: shared },
      { kind: 'loaded', reads: loaded },
    ];
    showFigures(status);
    showLegend(series);
    showChart(series);
  } catch {
    byId('connection').textContent = 'The service does not answer';
  }
  setTimeout(poll, INTERVAL - (performance.now() % INTERVAL));
}

async function sendTraffic() {
  // A failure shows in the header at the next poll.
  if (byId('traffic').checked) await call('POST', 'traffic').catch(() => undefined);
  setTimeout(sendTraffic, INTERVAL / 5);
}

/** `action` resolves to the line for the log. */
function onClick(id, action) {
  const [button, log] = [byId(id), byId('log')];
  button.addEventListener('click', async () => {
    button.disabled = true;
    const started = performance.now();
    const line = await action().catch((error) => error.message);
    log.prepend(element('li', '', `${line} (${Math.round(performance.now() - started)} ms)`));
    log.children[LOG_LINES]?.remove();
    button.disabled = false;
  });
}

onClick('stampede', async () => {
  const { calls, loads } = await call('POST', 'stampede');
  return `${number(calls)} calls for one cold user made ${counted(loads, 'load')}`;
});
onClick('invalidate', async () => {
  await call('DELETE', 'cache');
  return 'Every tier is empty';
});
onClick('user', async () => `200: ${JSON.stringify(await call('GET', 'users/7'))}`);

poll();
sendTraffic();
