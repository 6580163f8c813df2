import { show, TierError } from '../../support/errors.js';
import { startDeadline } from '../../support/timers.js';
import { type Address, parseNode } from './addresses.js';
import { closed, dial, silent, type Transport } from './dial.js';

/** The nodes of a cluster, as its configuration endpoint lists them. */
export interface Listing {
  /** Rises by one with each change. */
  readonly version: number;
  /** Sorted by name. */
  readonly addresses: readonly Address[];
}

const MAX_REPLY_BYTES = 256 * 1024;
const MAX_NODES = 1000;
/** It is kept in the 32 bits of an item's flags. */
const MAX_VERSION = 2 ** 32 - 1;
/** The endpoint is never asked again while a question is open, so each one must end. */
const LONGEST_WAIT = 10_000;
const REPLY = /^CONFIG cluster \d+ \d+\r\n(\d+)\r?\n(.+)[\r\n]+END\r\n$/;
const NODE = /^([\w.:-]*)\|([\w.:-]*)\|(\d+)$/;

/** Asks on a connection of its own, since the endpoint's name moves from node to node. */
export function askEndpoint(
  endpoint: Address,
  transport: Transport,
  signal: AbortSignal,
): Promise<Listing> {
  return new Promise((resolve, reject) => {
    let text = '';
    const socket = dial(endpoint, transport, {
      data(chunk) {
        text += chunk.toString('latin1');
        const isWhole = text.endsWith(text.startsWith('CONFIG ') ? '\nEND\r\n' : '\n');
        if (text.length > MAX_REPLY_BYTES) end(garbled(endpoint));
        else if (isWhole) end(parseListing(text, endpoint));
      },
      lost: end,
    });
    const limit = Math.min(transport.timeout, LONGEST_WAIT);
    const cancel = startDeadline(limit, () => end(silent(endpoint, socket, limit)));
    const abort = (): void => end(closed());
    signal.addEventListener('abort', abort);
    socket.write('config get cluster\r\n');

    function end(result: Listing | TierError): void {
      cancel();
      signal.removeEventListener('abort', abort);
      socket.destroy();
      if (result instanceof TierError) reject(result);
      else resolve(result);
    }
  });
}

/** A list with one bad node is refused whole: without that node, its keys would go to the others. */
function parseListing(text: string, endpoint: Address): Listing | TierError {
  if (/^(CLIENT_)?ERROR\b/.test(text)) {
    return new TierError(
      'TIER_UNSUPPORTED',
      `The server at ${endpoint.name} answered ${show(text.trim())} to "config get cluster". ` +
        "Give the cluster's configuration endpoint, or leave out discover.",
    );
  }
  const [, version, list = ''] = REPLY.exec(text) ?? [];
  const entries = list.trim().split(/ +/);
  if (!(Number(version) <= MAX_VERSION) || entries.length > MAX_NODES) return garbled(endpoint);
  const byName = new Map<string, Address>();
  for (const entry of entries) {
    const [, hostname, ip, port] = NODE.exec(entry) ?? [];
    // The name is preferred: a certificate holds it, and it stays when the node is replaced.
    const host = hostname || ip;
    const address =
      host && parseNode(`${host.includes(':') ? `[${host}]` : host}:${port}`, endpoint);
    if (!address) return garbled(endpoint);
    byName.set(address.name, address);
  }
  const addresses = [...byName.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
  return { version: Number(version), addresses };
}

function garbled({ name }: Address): TierError {
  const message = `The server at ${name} did not answer "config get cluster" with a list of nodes.`;
  return new TierError('TIER_FAILED', message);
}
