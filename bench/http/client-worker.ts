import autocannon from 'autocannon';
import { serve } from '../harness/serve.js';

export function create({ connections }: { connections: number }) {
  return {
    async run(url: string, body: string, ms: number) {
      const start = performance.now();
      const result = await autocannon({
        url,
        connections,
        duration: ms / 1000,
        // It stops at the first sample after the duration.
        sampleInt: 20,
        expectBody: body,
      });
      const wrong = result.errors + result.non2xx + result.mismatches;
      return { calls: result['2xx'], ms: performance.now() - start, wrong };
    },
  };
}

serve(create);
