import type { Settings } from './cache-options.js';
import { needsHandler } from './conditional.js';
import { directivesOf } from './fields.js';
import type { ResponseHead } from './headers.js';
import { report } from './replay.js';
import type { Incoming } from './request-key.js';
import { requestBar } from './sharing.js';

/** Why the request goes past the cache, if it does. */
export function bypassReason<Req, Res>(
  { method, headers }: Incoming,
  settings: Settings<Req, Res>,
): string | undefined {
  const reason = requestBar(method, headers, settings.audience, settings.rules);
  if (reason !== undefined) return reason;
  if (needsHandler(headers)) return 'condition';
  const followsHeaders = settings.staleDefaults !== undefined;
  const noStore = followsHeaders && directivesOf(headers['cache-control']).has('no-store');
  return noStore ? 'no-store' : undefined;
}

/** A request with no other `reason` was left out by the user's `key`. */
export function reportBypass(res: ResponseHead, reason = 'key'): void {
  report(res, 'BYPASS', reason === 'method' ? 'fwd=method' : `fwd=bypass; detail=${reason}`);
}
