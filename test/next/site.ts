// One of the project's applications: built once, and started twice on a Redis and an origin of its own.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll } from 'vitest';
import { type Deferred, deferred, until } from '../support/async.js';
import { freePort, HOST } from '../support/ports.js';
import { type RedisServer, startRedis } from '../support/servers.js';

export const project = process.env.TIERKEEP_NEXT as string;
if (!project) throw new Error('Run these tests with scripts/test-next, which installs Next.');
const NEXT = join(project, 'node_modules/next/dist/bin/next');

/** Answers `/name` with `v1`, then `v2` after `change(name)`, and so on. */
class Origin {
  readonly #versions = new Map<string, number>();
  readonly #calls = new Map<string, number>();
  readonly #held = new Map<string, Deferred>();
  readonly server = createServer(async (request, response) => {
    const name = (request.url as string).slice(1);
    const text = `v${this.#versions.get(name) ?? 1}`;
    this.#calls.set(name, this.calls(name) + 1);
    await this.#held.get(name)?.promise;
    response.end(text);
  });

  calls(name: string): number {
    return this.#calls.get(name) ?? 0;
  }

  change(name: string): void {
    this.#versions.set(name, (this.#versions.get(name) ?? 1) + 1);
  }

  /** Keeps back the answers that it has read, until the result is called. */
  hold(name: string): () => void {
    const gate = deferred();
    this.#held.set(name, gate);
    return gate.resolve;
  }
}

export class Instance {
  log = '';
  readonly url: string;
  readonly #child: ChildProcess;
  readonly #closed: Promise<unknown>;

  constructor(cwd: string, env: NodeJS.ProcessEnv, port: number) {
    this.url = `http://${HOST}:${port}`;
    const args = [NEXT, 'start', '--hostname', HOST, '--port', String(port)];
    this.#child = spawn(process.execPath, args, { cwd, env, stdio: ['ignore', 'pipe', 'pipe'] });
    this.#closed = once(this.#child, 'close');
    for (const stream of [this.#child.stdout, this.#child.stderr]) {
      stream?.on('data', (text) => {
        this.log += text;
      });
    }
  }

  /** `version` is the origin's, and `render` differs with each render. */
  async get(path: string, headers: Record<string, string> = {}) {
    const response = await fetch(this.url + path, { headers, redirect: 'manual' });
    const text = await response.text();
    const [, version, render] = /\[\[(v\d+) ([\w-]+)\]\]/.exec(text) ?? [];
    return {
      status: response.status,
      cache: response.headers.get('x-nextjs-cache'),
      version,
      render,
    };
  }

  /** Polls, since Next answers a revalidation before its handlers have heard of it. */
  shows(path: string, version: string) {
    return until(async () => (await this.get(path)).version === version, 30_000);
  }

  async revalidate(what: { tag?: string; profile?: string; path?: string }): Promise<void> {
    const response = await fetch(`${this.url}/revalidate`, {
      method: 'POST',
      body: JSON.stringify(what),
    });
    if ((await response.text()) !== 'done') throw new Error(`It failed:\n${this.log}`);
  }

  async stop(): Promise<void> {
    this.#child.kill('SIGKILL');
    await this.#closed;
  }
}

export function useSite(name: string) {
  const cwd = join(project, name);
  const site = { origin: new Origin(), connectionsOfBuild: -1 } as {
    origin: Origin;
    connectionsOfBuild: number;
    redis: RedisServer;
    a: Instance;
    b: Instance;
  };
  const connections = async () =>
    Number(/total_connections_received:(\d+)/.exec(await site.redis.command('INFO'))?.[1]);

  beforeAll(async () => {
    site.redis = await startRedis();
    await once(site.origin.server.listen(0, HOST), 'listening');
    const env = {
      PATH: process.env.PATH,
      NEXT_TELEMETRY_DISABLED: '1',
      REDIS_URL: site.redis.url,
      ORIGIN_URL: `http://${HOST}:${(site.origin.server.address() as AddressInfo).port}`,
    };
    const before = await connections();
    await promisify(execFile)(process.execPath, [NEXT, 'build'], { cwd, env, timeout: 240_000 });
    // Asking is a connection too.
    site.connectionsOfBuild = (await connections()) - before - 1;
    for (const which of ['a', 'b'] as const) {
      const instance = new Instance(cwd, env, await freePort());
      site[which] = instance;
      await until(() => instance.log.includes('Ready'), 60_000).catch((cause) => {
        throw new Error(`Next did not start:\n${instance.log}`, { cause });
      });
    }
  });

  afterAll(async () => {
    await Promise.all([site.a?.stop(), site.b?.stop(), site.redis?.stop()]);
    site.origin.server.closeAllConnections();
    site.origin.server.close();
  });
  return site;
}
