import { once } from 'node:events';
import { startScript } from './processes.js';

/** With these and an endpoint, the AWS SDK never looks for settings of its own. */
export const AWS_DUMMY = {
  region: 'us-east-1',
  credentials: { accessKeyId: 'dummy', secretAccessKey: 'dummy' },
};

/** Starts kinesalite and dynalite on free loopback ports, in one process of their own. They keep nothing on disk. */
export async function startKinesis() {
  const server = startScript(__filename);
  const failed = server.exited.then(() => {
    throw new Error(`kinesalite and dynalite did not start:\n${server.output()}`);
  });
  const [endpoints] = await Promise.race([once(server.child, 'message'), failed]);
  return { ...endpoints, stop: () => server.kill() };
}

async function serve() {
  const listen = async (server) => {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${server.address().port}`;
  };
  const delays = { createStreamMs: 10, deleteStreamMs: 10, updateStreamMs: 10 };
  process.send({
    endpoint: await listen((await import('kinesalite')).default({ ...delays, shardLimit: 10_000 })),
    dynamoEndpoint: await listen((await import('dynalite')).default({ createTableMs: 10 })),
  });
}

if (require.main === module) void serve();
