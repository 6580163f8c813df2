import autocannon from 'autocannon';
import { percentile } from '../harness/numbers.js';
import { serve } from '../harness/serve.js';

/** Longer than any run, and short enough for a timer. */
const WEEK_SECONDS = 604_800;

/** Keeps one server's connections busy for good. The server decides when it answers. */
function connect(url: string, connections: number) {
  // autocannon's own percentiles are in whole milliseconds.
  let latencies: number[] = [];
  let counts = { answers: 0, wrong: 0 };
  const answered = new Set<unknown>();
  const options = { url, connections, duration: WEEK_SECONDS, timeout: WEEK_SECONDS };
  autocannon(options, () => counts.wrong++)
    .on('reqError', () => counts.wrong++)
    .on('response', (client, status, _bytes, latency) => {
      counts[status === 200 ? 'answers' : 'wrong']++;
      // A connection's first request of a turn has waited through the turns of the others.
      if (answered.has(client)) latencies.push(latency);
      else answered.add(client);
    });

  return () => {
    const turn = { ...counts, p99: percentile(latencies, 0.99) };
    latencies = [];
    counts = { answers: 0, wrong: 0 };
    answered.clear();
    return turn;
  };
}

export function create({ urls, connections }: { urls: string[]; connections: number }) {
  const servers = new Map(urls.map((url) => [url, connect(url, connections)]));
  return {
    /** What has come from this server since the last call. */
    take(url: string) {
      const take = servers.get(url);
      if (!take) throw new Error(`There is no connection to ${url}.`);
      return take();
    },
  };
}

serve(create);
