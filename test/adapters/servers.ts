import { mkdirSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { HOST, listenOnFreePort } from '../support/ports.js';
import type { Program } from '../support/programs.js';
import { type Server, startServer } from '../support/servers/process.js';
import { load } from './packages.js';

/** A MariaDB with one empty database, `cache`, that lets anyone in. */
export function startMariadb(): Promise<Server> {
  return startServer('mariadbd' as Program, ({ port, folder }) => {
    mkdirSync(join(folder, 'cache'));
    return {
      args: [
        '--no-defaults',
        `--datadir=${folder}`,
        `--user=${userInfo().username}`,
        `--bind-address=${HOST}`,
        `--port=${port}`,
        `--socket=${join(folder, 'socket')}`,
        '--skip-grant-tables',
        '--innodb-flush-log-at-trx-commit=0',
        '--innodb-log-file-size=8M',
      ],
      isReady: (log) => log.includes('ready for connections'),
    };
  });
}

export const mysqlUri = (port: number): string => `mysql://root@${HOST}:${port}/cache`;

/** A dynalite in this process, with the table that @keyv/dynamo expects. */
export async function startDynalite() {
  const server = load('dynalite')({ createTableMs: 0 });
  const port = await listenOnFreePort(server);
  // With all of these given, the SDK looks nowhere else for an endpoint, a region or credentials.
  const options = {
    endpoint: `http://${HOST}:${port}`,
    region: 'local',
    defaultsMode: 'standard',
    credentials: { accessKeyId: 'dummy', secretAccessKey: 'dummy' },
  };
  // The adapter would make the table itself, but then turn on expiry, which dynalite lacks.
  const client = new (load('@aws-sdk/client-dynamodb').DynamoDB)(options);
  await client.createTable({
    TableName: 'keyv',
    KeySchema: [{ AttributeName: 'id', KeyType: 'HASH' }],
    AttributeDefinitions: [{ AttributeName: 'id', AttributeType: 'S' }],
    BillingMode: 'PAY_PER_REQUEST',
  });
  client.destroy();
  return {
    options,
    async stop() {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
