import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { pause } from './async.js';
import { HOST, listenOnFreePort } from './ports.js';

/** Each fault replaces the one before it, and lasts until `restore()`. */
export interface Faults {
  /** Closes the connections and refuses new ones. */
  cut(): void;
  /** Holds all bytes, also of new connections, and delivers them on `restore()`. */
  freeze(): void;
  /** Delays each direction by `ms`, so a round trip takes twice that. */
  slow(ms: number): void;
  /** Connections that are open during this fault stay open and never carry anything again. */
  blackhole(): void;
}

export interface Link extends Faults {
  readonly port: number;
  /** The same faults, for only the connections that have sent, or go on to send, SUBSCRIBE. */
  readonly subscribers: Faults;
  /** How many client connections are open. */
  readonly connections: number;
  restore(): Promise<void>;
  stop(): Promise<void>;
}

type Fault = { kind: 'cut' | 'freeze' | 'blackhole' } | { kind: 'slow'; ms: number };

const SUBSCRIBE = /\r\n[ps]?subscribe\r\n/i;

/** One direction of a connection. Bytes and the final close keep their order under any fault. */
class Lane {
  readonly #queue: { chunk: Buffer | 'close'; wait: Promise<void> | undefined }[] = [];
  readonly #to: Socket;
  #fault: Fault | undefined;
  #isDraining = false;

  constructor(to: Socket) {
    this.#to = to;
  }

  apply(fault: Fault | undefined): void {
    if (this.#fault?.kind === 'blackhole') return;
    this.#fault = fault;
    void this.#drain();
  }

  send(chunk: Buffer | 'close'): void {
    if (this.#fault?.kind === 'blackhole') return;
    const wait = this.#fault?.kind === 'slow' ? pause(this.#fault.ms) : undefined;
    this.#queue.push({ chunk, wait });
    void this.#drain();
  }

  get #isOpen(): boolean {
    return this.#fault === undefined || this.#fault.kind === 'slow';
  }

  async #drain(): Promise<void> {
    if (this.#isDraining) return;
    this.#isDraining = true;
    for (let next = this.#queue[0]; next; next = this.#queue[0]) {
      if (next.wait) await next.wait;
      if (!this.#isOpen) break;
      this.#queue.shift();
      if (next.chunk === 'close') this.#to.end();
      else if (this.#to.writable) this.#to.write(next.chunk);
    }
    this.#isDraining = false;
  }
}

class Connection {
  isSubscriber = false;
  readonly #sockets: Socket[];
  readonly #lanes: Lane[];

  constructor(client: Socket, target: Socket, onSubscribe: () => void) {
    const up = new Lane(target);
    const down = new Lane(client);
    this.#sockets = [client, target];
    this.#lanes = [up, down];

    let tail = '';
    client.on('data', (chunk) => {
      if (!this.isSubscriber) {
        // The tail catches a command that two chunks share.
        const text = tail + chunk.toString('latin1');
        tail = text.slice(-16);
        this.isSubscriber = SUBSCRIBE.test(text);
        if (this.isSubscriber) onSubscribe();
      }
      up.send(chunk);
    });
    target.on('data', (chunk) => down.send(chunk));
    client.on('close', () => up.send('close'));
    target.on('close', () => down.send('close'));
    // A close follows every error, and is passed on above.
    for (const socket of this.#sockets) socket.on('error', () => {});
  }

  apply(fault: Fault | undefined): void {
    for (const lane of this.#lanes) lane.apply(fault);
    if (fault?.kind === 'cut') for (const socket of this.#sockets) socket.destroy();
  }
}

/** A loopback TCP relay to `targetPort` that fails on demand. */
export async function startLink(targetPort: number): Promise<Link> {
  const connections = new Set<Connection>();
  let clients = 0;
  let fault: Fault | undefined;
  let subscribersOnly = false;
  let listening: Promise<unknown> | undefined = Promise.resolve();
  let isStopped = false;

  const update = (connection: Connection) =>
    connection.apply(subscribersOnly && !connection.isSubscriber ? undefined : fault);

  const server = createServer({ noDelay: true }, (client) => {
    const target = connect({ host: HOST, port: targetPort, noDelay: true });
    const connection: Connection = new Connection(client, target, () => update(connection));
    connections.add(connection);
    clients++;
    const forget = () => client.closed && target.closed && connections.delete(connection);
    client.on('close', () => clients--).on('close', forget);
    target.on('close', forget);
    update(connection);
  });
  const port = await listenOnFreePort(server);

  function change(next: Fault | undefined, onlySubscribers = false): void {
    if (isStopped) return;
    fault = next;
    subscribersOnly = onlySubscribers;
    for (const connection of connections) update(connection);
    if (next?.kind === 'cut' && !onlySubscribers) {
      server.close();
      listening = undefined;
    } else {
      listening ??= once(server.listen(port, HOST), 'listening');
    }
  }

  const faults = (onlySubscribers: boolean): Faults => ({
    cut: () => change({ kind: 'cut' }, onlySubscribers),
    freeze: () => change({ kind: 'freeze' }, onlySubscribers),
    slow: (ms) => change({ kind: 'slow', ms }, onlySubscribers),
    blackhole: () => change({ kind: 'blackhole' }, onlySubscribers),
  });

  return {
    port,
    ...faults(false),
    subscribers: faults(true),
    get connections() {
      return clients;
    },
    async restore() {
      change(undefined);
      await listening;
    },
    async stop() {
      await listening;
      change({ kind: 'cut' });
      isStopped = true;
    },
  };
}
