import { itConforms } from '../conformance/support.js';
import { useEmulators } from './support.js';

describe('the kinesis engine, with its DynamoDB store', () => {
  const aws = useEmulators();

  itConforms((streamName) => ({ mode: 'kinesis', kinesis: aws.options({ streamName, shardCount: 2 }) }));
});
