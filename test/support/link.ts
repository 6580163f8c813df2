import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { type Deferred, deferred, forkScript } from './async.js';
import { Direction, type Fault } from './link/direction.js';
import type { LinkRequest } from './link/process.js';
import { Wire } from './link/wire.js';
import { HOST, listenOnFreePort } from './ports.js';

/** What a link is like when it works. Faults come on top, and `restore()` leaves it as it is. */
export interface LinkShape {
  /** The round trip in milliseconds, half of it in each direction. The default is 0. */
  roundTrip?: number;
  /** For each direction, shared by all connections. The default is `Infinity`. */
  bytesPerSecond?: number;
}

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
  /** Changes the given fields, for open connections too. */
  shape(shape: LinkShape): void;
  restore(): Promise<void>;
  stop(): Promise<void>;
}

const SUBSCRIBE = /\r\n[ps]?subscribe\r\n/i;

class Connection {
  isSubscriber = false;
  readonly #sockets: Socket[];
  readonly #directions: Direction[];

  constructor(
    client: Socket,
    target: Socket,
    wires: { up: Wire; down: Wire },
    onSubscribe: () => void,
  ) {
    const up = new Direction(client, target, wires.up);
    const down = new Direction(target, client, wires.down);
    this.#sockets = [client, target];
    this.#directions = [up, down];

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

  apply(fault: Fault | undefined, roundTrip: number): void {
    for (const direction of this.#directions) direction.apply(fault, roundTrip / 2);
    if (fault?.kind === 'cut') for (const socket of this.#sockets) socket.destroy();
  }
}

/** A loopback TCP relay to `targetPort` that is as slow as `initial` says, and fails on demand. */
export async function startLink(targetPort: number, initial: LinkShape = {}): Promise<Link> {
  const connections = new Set<Connection>();
  const wires = { up: new Wire(), down: new Wire() };
  let roundTrip = 0;
  let clients = 0;
  let fault: Fault | undefined;
  let subscribersOnly = false;
  let listening: Promise<unknown> | undefined = Promise.resolve();
  let isStopped = false;

  const update = (connection: Connection) =>
    connection.apply(subscribersOnly && !connection.isSubscriber ? undefined : fault, roundTrip);

  function shape(next: LinkShape): void {
    const { bytesPerSecond = wires.up.bytesPerSecond } = next;
    if (!(bytesPerSecond > 0))
      throw new RangeError('bytesPerSecond must be above 0. Use freeze().');
    wires.up.bytesPerSecond = wires.down.bytesPerSecond = bytesPerSecond;
    roundTrip = next.roundTrip ?? roundTrip;
    for (const connection of connections) update(connection);
  }
  shape(initial);

  const server = createServer({ noDelay: true }, (client) => {
    const target = connect({ host: HOST, port: targetPort, noDelay: true });
    const connection: Connection = new Connection(client, target, wires, () => update(connection));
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
    shape,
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

export interface LinkProcess {
  readonly port: number;
  shape(shape: LinkShape): Promise<void>;
  cut(): Promise<void>;
  freeze(): Promise<void>;
  slow(ms: number): Promise<void>;
  blackhole(): Promise<void>;
  restore(): Promise<void>;
  stop(): Promise<void>;
}

/** A link in a child process, so that bytes keep moving while this event loop is blocked. */
export async function startLinkProcess(
  targetPort: number,
  initial: LinkShape = {},
): Promise<LinkProcess> {
  // JSON would turn `Infinity` into null.
  const child = forkScript(new URL('./link/process.ts', import.meta.url), [], {
    serialization: 'advanced',
  });
  const pending = new Map<number, Deferred<number>>();
  let nextId = 0;
  child.on('message', ({ id, port, error }: { id: number; port: number; error?: Error }) => {
    if (error) pending.get(id)?.reject(error);
    else pending.get(id)?.resolve(port);
    pending.delete(id);
  });
  const exited = once(child, 'exit').then(() => {
    for (const reply of pending.values()) reply.reject(new Error('The link process has ended.'));
  });

  async function call(method: LinkRequest['method'], ...args: unknown[]): Promise<number> {
    if (!child.connected) throw new Error('The link process has ended.');
    const reply = deferred<number>();
    pending.set(nextId, reply);
    child.send({ id: nextId++, method, args } satisfies LinkRequest);
    return reply.promise;
  }
  const remote =
    (method: LinkRequest['method']) =>
    async (...args: unknown[]) =>
      void (await call(method, ...args));

  async function stop(): Promise<void> {
    child.kill('SIGKILL');
    await exited;
  }

  const port = await call('start', targetPort, initial).catch(async (error) => {
    await stop();
    throw error;
  });
  return {
    port,
    shape: remote('shape'),
    cut: remote('cut'),
    freeze: remote('freeze'),
    slow: remote('slow'),
    blackhole: remote('blackhole'),
    restore: remote('restore'),
    stop,
  };
}
