import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { HOST } from '../ports.js';
import { requireProgram } from '../programs.js';
import { removeFolder, temporaryFolder } from './process.js';

/** A new authority, and a certificate that it signed for the loopback address, all as PEM. */
export async function makeCertificates() {
  const folder = temporaryFolder('certificates');
  const read = (file: string) => readFileSync(join(folder, file), 'utf8');
  const openssl = (line: string) =>
    promisify(execFile)(requireProgram('openssl'), line.split(' '), { cwd: folder });
  const newKey = '-newkey rsa:2048 -nodes';
  try {
    writeFileSync(join(folder, 'names'), `subjectAltName=IP:${HOST},DNS:localhost\n`);
    await openssl(`req -x509 ${newKey} -days 2 -subj /CN=test-ca -keyout ca.key -out ca.crt`);
    await openssl(`req ${newKey} -subj /CN=localhost -keyout server.key -out server.csr`);
    await openssl(
      'x509 -req -in server.csr -CA ca.crt -CAkey ca.key -set_serial 1 -days 2 -extfile names -out server.crt',
    );
    return { ca: read('ca.crt'), certificate: read('server.crt'), key: read('server.key') };
  } finally {
    removeFolder(folder);
  }
}
