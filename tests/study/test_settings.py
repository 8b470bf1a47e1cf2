from setvalued_torch.study.settings import StudySettings


def test_the_default_size_shrinks_with_the_classes():
    assert [StudySettings().size_for(classes) for classes in (2, 10, 20, 25, 1000)] == [1, 2, 4, 5, 5]
