import { createRequire } from 'node:module';
import { ArgumentError } from '../../support/errors.js';

/** What a connection reports about itself. */
export interface NatsStatus {
  readonly type: string;
  /** What was denied, in nats.js 2. */
  readonly permissionContext?: Denial | undefined;
  /** The same, in nats.js 3. */
  readonly error?: (Error & Denial) | undefined;
}

interface Denial {
  readonly operation?: string;
  readonly subject?: string;
}

interface ServerInfo {
  readonly max_payload: number;
  readonly tls_required?: boolean;
  /** The servers of its cluster. */
  readonly connect_urls?: readonly string[];
}

/** A connection from the `nats` package, or from a transport of nats.js 3. */
export interface NatsConnectionLike {
  readonly info?: ServerInfo | undefined;
  publish(subject: string, text: string): void;
  subscribe(
    subject: string,
    options: { callback(error: Error | null, message: { string(): string }): void },
  ): { unsubscribe(): void };
  flush(): Promise<void>;
  status(): AsyncIterable<NatsStatus>;
  closed(): Promise<unknown>;
  close(): Promise<void>;
}

interface NatsLibrary {
  connect(options: object): Promise<NatsConnectionLike>;
}

/** Whichever client is installed. Bundlers follow `import()`, and Jest allows only `require`. */
export async function loadNats(): Promise<NatsLibrary> {
  const require = (name: string): NatsLibrary => createRequire(import.meta.url)(name);
  try {
    return await import('nats');
  } catch {}
  try {
    return await import('@nats-io/transport-node');
  } catch {}
  try {
    return require('nats');
  } catch {}
  try {
    return require('@nats-io/transport-node');
  } catch (cause) {
    throw new ArgumentError(
      'INVALID_ARGUMENT',
      'natsBus needs a NATS client to connect with. Run npm install @nats-io/transport-node.',
      { cause },
    );
  }
}
