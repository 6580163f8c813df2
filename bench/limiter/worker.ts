import { type LimiterSetup, openLimiter } from '../contenders/limiters.js';
import { createLoop } from '../harness/loop.js';
import { serve } from '../harness/serve.js';

export async function create(config: LimiterSetup & { callers: number }) {
  return { run: createLoop(await openLimiter(config), config.callers) };
}

serve(create);
