import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { Bus, BusListener } from 'tierkeep';

export function postgresBus(connectionString: string, channel = 'tierkeep'): Bus {
  const config = { connectionString, connectionTimeoutMillis: 2000, query_timeout: 1500 };
  const pool = new pg.Pool({ ...config, max: 1, idleTimeoutMillis: 1000, allowExitOnIdle: true });
  // The pool replaces an idle connection that breaks.
  pool.on('error', () => {});

  /** Listens on one connection. Rejects when that breaks or is silent, or the listener leaves. */
  async function listen(listener: BusListener, signal: AbortSignal): Promise<never> {
    // `client.end()` would wait for a frozen server, so we keep hold of the socket.
    const socket = new Socket();
    const hangUp = () => socket.destroy();
    signal.addEventListener('abort', hangUp);
    try {
      const client = new pg.Client({ ...config, stream: () => socket });
      // The next query fails too, and reports it.
      client.on('error', () => {});
      client.on('notification', joinParts(listener));
      await client.connect();
      await client.query(`LISTEN ${client.escapeIdentifier(channel)}`);
      listener.up();
      for (;;) {
        // Postgres sends the notifications that it has for us before it answers.
        const askedAt = Date.now();
        await client.query('SELECT 1');
        listener.alive?.(askedAt);
        await sleep(1000, undefined, { signal });
      }
    } finally {
      signal.removeEventListener('abort', hangUp);
      hangUp();
    }
  }

  async function keepListening(listener: BusListener, signal: AbortSignal): Promise<never> {
    for (;;) {
      await listen(listener, signal).catch((error) => signal.aborted || listener.down(error));
      await sleep(250 + Math.random() * 500, undefined, { signal });
    }
  }

  return {
    lazy: true,
    async publish(text) {
      // The notifications of one statement arrive together and in order, or not at all.
      const sql = 'SELECT pg_notify($1, part) FROM unnest($2::text[]) AS part';
      await pool.query(sql, [channel, splitIntoParts(text)]);
    },
    subscribe(listener) {
      const left = new AbortController();
      // It ends only when the listener leaves.
      keepListening(listener, left.signal).catch(() => {});
      return () => left.abort();
    },
  };
}

/** NOTIFY takes under 8,000 bytes, and drops repeats. So each part says how many more follow. */
function splitIntoParts(text: string): string[] {
  const encoded = Buffer.from(text).toString('base64');
  const parts = encoded.match(/.{1,7900}/g) ?? [''];
  return parts.map((part, index) => `${parts.length - 1 - index} ${part}`);
}

function joinParts(listener: BusListener): (notification: pg.Notification) => void {
  let encoded = '';
  return ({ payload = '' }) => {
    const [toFollow, part = ''] = payload.split(' ');
    encoded += part;
    if (Number(toFollow) > 0) return;
    listener.message(Buffer.from(encoded, 'base64').toString());
    encoded = '';
  };
}
