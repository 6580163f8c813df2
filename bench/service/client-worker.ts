import autocannon from 'autocannon';
import { percentile } from '../harness/numbers.js';
import { serve } from '../harness/serve.js';

export function create({ connections }: { connections: number }) {
  return {
    async run(url: string, ms: number) {
      // autocannon's own percentiles are in whole milliseconds.
      const latencies: number[] = [];
      const start = performance.now();
      const result = await autocannon({
        url,
        connections,
        duration: ms / 1000,
        // It stops at the first sample after the duration.
        sampleInt: 20,
        setupClient: (client) =>
          void client.on('response', (_status, _bytes, latency) => latencies.push(latency)),
      });
      return {
        calls: result['2xx'],
        ms: performance.now() - start,
        wrong: result.errors + result.non2xx,
        p99: percentile(latencies, 0.99),
      };
    },
  };
}

serve(create);
