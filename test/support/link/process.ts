// The child process of `startLinkProcess`. It runs one link, and calls its methods on request.
import { type Link, type LinkShape, startLink } from '../link.js';

export interface LinkRequest {
  id: number;
  method: 'start' | 'shape' | 'cut' | 'freeze' | 'slow' | 'blackhole' | 'restore';
  args: unknown[];
}

let link: Link;

process.on('message', async ({ id, method, args }: LinkRequest) => {
  try {
    if (method === 'start') link = await startLink(...(args as [number, LinkShape]));
    else await (link[method] as (...args: unknown[]) => unknown)(...args);
    process.send?.({ id, port: link.port });
  } catch (error) {
    process.send?.({ id, error });
  }
});
process.on('disconnect', () => process.exit());
