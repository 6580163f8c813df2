import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { freePort, HOST } from '../ports.js';
import { requireProgram } from '../programs.js';
import { makeCertificates } from './certificates.js';
import { type Server, startServer } from './process.js';

export interface RabbitServer extends Server {
  readonly url: string;
  readonly tlsPort: number;
  /** The authority that signed its certificate. */
  readonly ca: string;
  /** Evaluates an Erlang expression in the broker, as `rabbitmqctl eval` does, but far sooner. */
  evaluate(expression: string): Promise<string>;
}

/** Erlang's name server. The broker would start one that listens everywhere and outlives it. */
function startEpmd(): Promise<Server> {
  return startServer('epmd', ({ port }) => ({
    args: ['-d', '-d', '-address', HOST, '-port', String(port)],
    isReady: (log) => log.includes('entering the main select() loop'),
  }));
}

export async function startRabbit(): Promise<RabbitServer> {
  const { ca, certificate, key } = await makeCertificates();
  const epmd = await startEpmd();
  const cookie = randomUUID();
  const [tlsPort, erlangPort] = [await freePort(), await freePort()];
  const server = await startServer('rabbitmq-server', ({ port, folder }) => {
    const write = (name: string, text: string): string => {
      writeFileSync(join(folder, name), text, { mode: 0o600 });
      return join(folder, name);
    };
    write('.erlang.cookie', cookie);
    const config = `[{rabbit, [
      {tcp_listeners, [{"${HOST}", ${port}}]},
      {ssl_listeners, [{"${HOST}", ${tlsPort}}]},
      {ssl_options, [{certfile, "${write('crt', certificate)}"}, {keyfile, "${write('key', key)}"}]}
    ]}].`;
    const env = {
      PATH: process.env.PATH,
      HOME: folder,
      LANG: 'C.UTF-8',
      ERL_EPMD_PORT: String(epmd.port),
      ERL_FLAGS: `-start_epmd false -kernel inet_dist_use_interface {${HOST.replaceAll('.', ',')}}`,
      // With this the script becomes the broker, so signals reach it.
      RABBITMQ_ALLOW_INPUT: 'true',
      RABBITMQ_NODENAME: 'rabbit@localhost',
      RABBITMQ_DIST_PORT: String(erlangPort),
      RABBITMQ_CONF_ENV_FILE: join(folder, 'none'),
      RABBITMQ_CONFIG_FILE: write('rabbitmq.config', config),
      RABBITMQ_ENABLED_PLUGINS_FILE: write('plugins', '[].'),
      RABBITMQ_MNESIA_BASE: join(folder, 'data'),
      RABBITMQ_LOG_BASE: folder,
      RABBITMQ_LOGS: '-',
      RABBITMQ_SCHEDULER_BIND_TYPE: 'u',
    };
    return {
      args: ['-noinput'],
      options: { env },
      isReady: (log) => log.includes('Server startup complete'),
    };
  }).catch(async (error) => {
    await epmd.stop();
    throw error;
  });

  const stopBroker = server.stop;
  return Object.assign(server, {
    url: `amqp://${HOST}:${server.port}`,
    tlsPort,
    ca,
    async evaluate(expression: string) {
      const args = ['-address', `${HOST}:${erlangPort}`, '-c', cookie, '-e'];
      const running = promisify(execFile)(requireProgram('erl_call'), args);
      running.child.stdin?.end(`${expression}.\n`);
      const { stdout } = await running;
      const result = /^\{ok, (.*)\}\s*$/s.exec(stdout)?.[1];
      if (result === undefined) throw new Error(`${expression} gave ${stdout}`);
      return result;
    },
    stop: () => stopBroker().then(epmd.stop),
  });
}
