// Runs one contender in this process, and sends its figures to the parent.
import 'reflect-metadata';
import { join } from 'node:path';

async function main([file, name, parameters]) {
  const contenders = await import(join(__dirname, '../contenders', `${file}.ts`));
  const figures = await contenders[name](JSON.parse(parameters));
  process.send({ figures }, () => process.exit(0));
}

void main(process.argv.slice(2));
