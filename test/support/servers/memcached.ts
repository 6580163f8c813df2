import { execFileSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { HOST } from '../ports.js';
import { requireProgram } from '../programs.js';
import { type Server, startServer } from './process.js';

interface Credentials {
  username: string;
  password: string;
}

export interface MemcachedOptions {
  /** Demands SASL PLAIN, and so the binary protocol. `true` picks the credentials. */
  sasl?: boolean | Credentials;
  /** Speaks only TLS, with these PEM texts. With `ca` it demands a client certificate from it. */
  tls?: { certificate: string; key: string; ca?: string };
  args?: string[];
  port?: number;
}

export interface MemcachedServer extends Server, Partial<Credentials> {
  /** `host:port`, without credentials. */
  readonly address: string;
}

function writeSaslFiles(folder: string, { username, password }: Credentials): void {
  const database = join(folder, 'sasldb');
  writeFileSync(join(folder, 'memcached.conf'), `mech_list: plain\nsasldb_path: ${database}\n`);
  const args = ['-p', '-c', '-a', 'memcached', '-f', database, username];
  execFileSync(requireProgram('saslpasswd2'), args, { input: password });
}

/** The server runs in `folder`. */
function tlsArguments(folder: string, tls: NonNullable<MemcachedOptions['tls']>): string[] {
  for (const [name, text] of Object.entries(tls)) writeFileSync(join(folder, name), text);
  const clients = tls.ca ? ',ssl_ca_cert=ca,ssl_verify_mode=2' : '';
  return ['-Z', '-o', `ssl_chain_cert=certificate,ssl_key=key${clients}`];
}

export async function startMemcached(options: MemcachedOptions = {}): Promise<MemcachedServer> {
  const { sasl, tls, args = [] } = options;
  const credentials = sasl === true ? { username: 'tierkeep', password: 'sesame' } : sasl;
  const server = await startServer(
    'memcached',
    ({ port, folder }) => {
      if (credentials) writeSaslFiles(folder, credentials);
      // memcached logs nothing at start, but writes this file once it listens.
      const portFile = join(folder, 'ports');
      const listen = ['-l', HOST, '-p', String(port), '-U', '0'];
      const auth = credentials ? ['-S'] : [];
      const secure = tls ? tlsArguments(folder, tls) : [];
      return {
        args: [...listen, '-t', '1', '-u', userInfo().username, ...auth, ...secure, ...args],
        options: {
          env: { ...process.env, MEMCACHED_PORT_FILENAME: portFile, SASL_CONF_PATH: folder },
        },
        isReady: () => existsSync(portFile),
      };
    },
    options.port,
  );
  return Object.assign(server, { address: `${HOST}:${server.port}` }, credentials);
}
